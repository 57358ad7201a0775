"""Speed beside pycox, scikit-survival and PyTorch. Each part is a function from a `Bench` to rows."""
