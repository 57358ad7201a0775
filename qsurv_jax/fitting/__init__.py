"""From a table to a fitted model: `fit`, the searches, and the scikit-learn estimator."""
