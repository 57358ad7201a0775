"""The methods that the studies compare."""

from typing import Any

TITLES = {
    "cox": "Linear Cox",
    "coxcc": "CoxCC",
    "coxtime": "CoxTime",
    "deephit": "DeepHit",
    "nnet": "Nnet-survival",
    "mdn": "MDN",
    "desurv": "DeSurv",
    "soden": "SODEN",
    "qsurv": "QSurv",
    "qsurv-film": "QSurv (FiLM)",
    "qsurv-concat": "QSurv (concat)",
    "truth": "True hazard",
}
METHODS = ("coxcc", "coxtime", "deephit", "nnet", "mdn", "desurv", "soden", "qsurv")
OTHER_HEADS = ("qsurv-film", "qsurv-concat")


def method_keywords(name: str) -> dict[str, Any]:
    """The keywords of `qs.fit` that choose a method."""
    method, _, head = name.partition("-")
    return {"method": method} | ({"conditioning": head} if head else {})
