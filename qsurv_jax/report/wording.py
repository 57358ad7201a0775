"""Names and numbers, as the page and the figures write them."""

import numpy as np

MISSING = "\N{EN DASH}"
NAMES = {
    "qsurv": "QSurv",
    "coxcc": "CoxCC",
    "coxtime": "CoxTime",
    "deephit": "DeepHit",
    "nnet": "Nnet-survival",
    "mdn": "MDN",
    "desurv": "DeSurv",
    "soden": "SODEN",
    "penalised-cox": "Penalised Cox",
    "cox": "Linear Cox",
    "kaplan-meier": "Kaplan-Meier",
    "turnbull": "Turnbull",
    "mean-count": "Mean cumulative count",
    "concordance": "Concordance",
    "auc": "AUC",
    "ibs": "Integrated Brier score",
    "ibll": "Integrated log-likelihood",
    "brier": "Brier score",
    "scaled_brier": "Scaled Brier score",
    "observed_expected": "Observed / expected",
    "calibration_slope": "Calibration slope",
    "ici": "Calibration error (ICI)",
    "log_likelihood": "Log-likelihood",
    "count_error": "Squared error of counts",
}
BEST = (
    dict.fromkeys(("concordance", "auc", "ibll", "scaled_brier", "log_likelihood"), "higher")
    | dict.fromkeys(("ibs", "brier", "ici", "count_error"), "lower")
    | dict.fromkeys(("observed_expected", "calibration_slope"), "nearer 1")
)
"""What is better, for each score."""


def text(value: object, most: int = 40) -> str:
    """A name or a value on one line, short enough to leave room for the figure."""
    if isinstance(value, float | np.floating):
        return "missing" if np.isnan(value) else number(float(value))
    shown = "".join(letter if letter.isprintable() else " " for letter in str(value))
    # Long names often differ only at the end.
    return shown if len(shown) <= most else f"{shown[: most - 13]}…{shown[-12:]}"


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def decimal(value: float, digits: int = 3, sign: str = "") -> str:
    if not np.isfinite(value):
        return MISSING
    form = f"{sign}.{digits}f" if abs(value) < 1e4 else f"{sign}.1e"
    return format(value, form).replace("-", "\N{MINUS SIGN}")


def span(lower: float, upper: float, digits: int = 3, sign: str = "") -> str:
    return f"{decimal(lower, digits, sign)} to {decimal(upper, digits, sign)}" if np.isfinite(lower) else ""


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * (round(count) != 1)}"


def of_cause(what: str, cause: object) -> str:
    return what if cause is None else f"{what}, cause {text(cause, 24)}"
