"""The methods that the studies compare."""

from typing import Any

from qsurv_jax.report.formatting import METHOD_LABELS

METHODS = ("coxcc", "coxtime", "deephit", "nnet", "mdn", "desurv", "soden", "qsurv")
OTHER_HEADS = ("qsurv-film", "qsurv-concat")
TITLES = {name: METHOD_LABELS[name] for name in ("cox", *METHODS)} | {
    "qsurv-film": "QSurv (FiLM)",
    "qsurv-concat": "QSurv (concat)",
    "truth": "True hazard",
}
"""In the order of a table's rows."""


def method_keywords(name: str) -> dict[str, Any]:
    """The keywords of `qs.fit` that choose a method."""
    method, _, head = name.partition("-")
    return {"method": method} | ({"conditioning": head} if head else {})
