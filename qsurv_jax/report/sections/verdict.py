"""What the scores amount to, in a few sentences. Only an interval that excludes the ideal makes a claim."""

from typing import NamedTuple

import numpy as np

from qsurv_jax.report.blocks import Cell, Mark
from qsurv_jax.report.sections.performance import d_calibration_p, difference, estimate
from qsurv_jax.report.study import Cause, Study
from qsurv_jax.report.wording import NAMES, decimal, span, text

HEADLINE = ("concordance", "observed_expected", "calibration_slope", "brier", "log_likelihood", "count_error")
OVERALL = {"brier": "Brier score", "log_likelihood": "log-likelihood"}
FEWEST_EVENTS = 20
"""With fewer, bootstrap intervals are too unreliable to base a claim on."""
FAULTS = {
    "observed_expected": {1: "too low overall", -1: "too high overall"},
    "calibration_slope": {1: "too close together", -1: "too extreme"},
}


class Card(NamedTuple):
    metric: str
    score: Cell
    rival: str


class Verdict(NamedTuple):
    heading: str
    words: str
    cards: list[Card]


def verdicts(study: Study) -> list[Verdict]:
    return [_verdict(study, cause) for cause in study.drawn_causes]


def _verdict(study: Study, cause: Cause) -> Verdict:
    scores, when = study.scores, study.unit.moment(study.horizons[0])
    heading = f"At {when}" if cause.label is None else f"Cause {text(cause.label)}, at {when}"
    cards = []
    for metric in (each for each in HEADLINE if each in scores.metrics):
        own, rival = (estimate(scores, metric, cause, method=method) for method in (0, 1))
        score = Cell(decimal(own.value), span(own.lower, own.upper))
        cards.append(Card(NAMES[metric], score, f"{study.methods[1]}: {decimal(rival.value)}"))
    few = study.events_in(study.sample)[cause.place] < FEWEST_EVENTS
    if few or np.isnan(estimate(scores, "concordance", cause).value):
        return Verdict(
            heading, "Too few events, or too few subjects followed that long, for a verdict.", cards
        )
    if not study.options.bootstrap:
        return Verdict(
            heading, "Without intervals there is no verdict, as any difference may be noise.", cards
        )
    sentences = [_ranking(study, cause), _comparison(study, cause), _calibration(study, cause)]
    return Verdict(heading, " ".join(filter(None, sentences)), cards)


def _ranking(study: Study, cause: Cause) -> str:
    side = estimate(study.scores, "concordance", cause).side_of(0.5)
    how = {1: "ranks subjects better", 0: "does not clearly rank subjects better", -1: "ranks subjects worse"}
    return f"{study.name} {how[side]} than chance."


def _comparison(study: Study, cause: Cause) -> str:
    rival = study.methods[1]
    if len(study.methods) == 2:
        rival = f"a curve with no covariates ({rival})"
    elif study.references.handicapped:
        rival += " (which had only some of its training rows)"
    compared = {"concordance": "concordance"} | OVERALL
    by_mark: dict[Mark, list[str]] = {"better": [], "worse": [], "": []}
    for metric in (each for each in compared if each in study.scores.metrics):
        gap, mark = difference(study.scores, metric, cause)
        if np.isfinite(gap.lower):
            by_mark[mark].append(compared[metric])
    if not (by_mark["better"] or by_mark["worse"]):
        return f"It shows no clear difference from {rival}." * bool(by_mark[""])
    said = [
        f"{mark or 'not clearly different'} in {' and '.join(names)}"
        for mark, names in by_mark.items()
        if names
    ]
    return f"Against {rival} it is {', and '.join(said)}."


def _calibration(study: Study, cause: Cause) -> str:
    found = {name: estimate(study.scores, name, cause) for name in FAULTS if name in study.scores.metrics}
    found = {name: each for name, each in found.items() if np.isfinite(each.lower)}
    if faults := [FAULTS[name][each.side_of(1)] for name, each in found.items() if each.side_of(1)]:
        return f"Its predicted {'counts' if study.columns.recurrent else 'risks'} are {' and '.join(faults)}."
    if d_calibration_p(study) < 0.05:
        return "Over the whole follow-up it fails the D-calibration test."
    if len(found) == 1 and "observed_expected" in found:
        return "Its predictions are not clearly too high or too low overall."
    return "There is no clear sign of miscalibration." * bool(found)
