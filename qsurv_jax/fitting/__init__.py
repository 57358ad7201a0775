"""From a table to a fitted model: `fit`, the searches, and the scikit-learn estimator."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs={"fits": ["fit", "fit_many"]})
