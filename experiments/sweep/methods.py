"""The methods that the studies compare."""

from typing import Any

from qsurv_jax.report.formatting import METHOD_LABELS

METHODS = ("coxcc", "coxtime", "deephit", "nnet", "mdn", "desurv", "soden", "qsurv")
VARIANTS: dict[str, dict[str, Any]] = {
    "qsurv-film": {"conditioning": "film"},
    "qsurv-concat": {"conditioning": "concat"},
    "qsurv-input": {"conditioning": "input"},
    # The paper's figures came from a softplus link and a time network that reads the scalar.
    "qsurv-text": {"link": "exp", "time_embedding": "time2vec"},
}
"""Other forms of QSurv, and their keywords of `qs.fit`."""
IMAGE_VARIANTS = tuple(name for name in VARIANTS if name != "qsurv-input")
"""As the paper says, an image has no column to which time could be joined."""
TITLES = {name: METHOD_LABELS[name] for name in ("cox", *METHODS)} | {
    "qsurv-film": "QSurv (FiLM)",
    "qsurv-concat": "QSurv (concat)",
    "qsurv-input": "QSurv (time as an input)",
    "qsurv-text": "QSurv (exp, Time2Vec)",
    "qsurv-direct": "QSurv (no interpolation)",
    "qsurv-unit": "QSurv (the data's unit)",
    "qsurv-censoring": "QSurv (the code's censoring)",
    "qsurv-code": "QSurv (all three, as the code)",
    "qsurv-unscaled": "QSurv (covariate not scaled)",
    "truth": "True hazard",
}
"""In the order of a table's rows."""


def method_keywords(name: str) -> dict[str, Any]:
    """The keywords of `qs.fit` that choose a method."""
    return {"method": "qsurv"} | VARIANTS[name] if name in VARIANTS else {"method": name}
