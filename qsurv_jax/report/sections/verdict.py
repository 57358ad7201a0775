"""The verdict: what the scores amount to, overall and across centres and subgroups, in a few sentences."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qsurv_jax.evaluation.by_centre import NEW, POOLED, Z, disagreement
from qsurv_jax.evaluation.centre_scores import from_bootstrap
from qsurv_jax.evaluation.metric_table import METRICS
from qsurv_jax.report.blocks import Cell, Judgement
from qsurv_jax.report.formatting import (
    format_decimal,
    in_words,
    paragraph,
    short_text,
)
from qsurv_jax.report.sections.performance import (
    MIN_VERDICT_EVENTS,
    available,
    d_calibration_p_value,
    estimate,
    judge,
    paired_difference,
)
from qsurv_jax.report.study import ByCentre, Cause, Study
from qsurv_jax.report.subgroups import Subgroup

CARD_METRICS = (
    "concordance",
    "observed_expected",
    "calibration_slope",
    "brier",
    "log_likelihood",
    "count_error",
)
COMPARED_METRICS = {"concordance": "concordance", "brier": "Brier score", "log_likelihood": "log-likelihood"}
"""Those in which the verdict compares the model with its comparator, as a sentence names them."""
MISCALIBRATION = {
    "observed_expected": {1: "too low overall", -1: "too high overall"},
    "calibration_slope": {1: "too close together", -1: "too extreme"},
}
"""What the predictions are, if a score's interval lies above (1) or below (-1) its ideal."""
SCORE_NAMES = {
    "concordance": "concordance",
    "calibration_slope": "the calibration slope",
    "observed_expected": "observed / expected",
}


class Card(NamedTuple):
    """One headline score: the metric's label, the model's score, and the comparator's name and score."""

    metric: str
    score: Cell
    comparator: str


class Verdict(NamedTuple):
    """What one cause's scores amount to, in a few sentences and cards."""

    heading: str
    text: str
    cards: list[Card]


def verdicts(study: Study) -> list[Verdict]:
    """A verdict for each drawn cause. It makes a claim only where a 95% interval excludes the null value."""
    return [_verdict(study, cause) for cause in study.drawn_causes]


def _verdict(study: Study, cause: Cause) -> Verdict:
    scores = study.scores
    time = study.unit.format(study.horizon)
    heading = f"At {time}" if cause.label is None else f"Cause {short_text(cause.label)}, at {time}"
    cards = []
    for metric in available(study, CARD_METRICS):
        of_comparator = format_decimal(estimate(scores, metric, cause, method=1).value)
        of_model = estimate(scores, metric, cause).as_cell()
        cards.append(Card(METRICS[metric].label, of_model, f"{study.references.comparator}: {of_comparator}"))

    found = disagreements(study.by_centre, study.subgroups, cause, len(study.drawn_causes))
    in_ranking = "; ".join(str(each) for each in found if each.metric == "concordance")
    in_calibration = "; ".join(str(each) for each in found if each.metric != "concordance")
    events = study.events_by_horizon[cause.position]
    if events < MIN_VERDICT_EVENTS or np.isnan(estimate(scores, "concordance", cause).value):
        text = "Too few events, or too few subjects followed that long, for a verdict."
    elif not study.options.bootstrap:
        text = paragraph(
            "Without intervals there is no verdict, as any difference may be noise.",
            f"But {'; '.join(map(str, found))}." if found else "",
        )
    else:
        text = paragraph(
            _on_discrimination(study, cause, in_ranking),
            _on_comparison(study, cause),
            _on_calibration(study, cause, in_calibration),
            _on_new_centre(study, cause),
        )
    return Verdict(heading, text, cards)


def _on_discrimination(study: Study, cause: Cause, uneven: str) -> str:
    phrases = {
        1: "ranks subjects better",
        0: "does not clearly rank subjects better",
        -1: "ranks subjects worse",
    }
    side = estimate(study.scores, "concordance", cause).side_of(0.5)
    if uneven:
        return f"{study.model_name} does not rank subjects equally well everywhere: {uneven}."
    return f"{study.model_name} {phrases[side]} than chance."


def _on_comparison(study: Study, cause: Cause) -> str:
    comparator = study.references.comparator
    if not study.references.has_cox:
        comparator = f"a curve with no covariates ({comparator})"
    elif study.references.had_fewer_rows:
        comparator += " (which had only some of its training rows)"
    by_judgement: dict[Judgement, list[str]] = {"better": [], "worse": [], "": []}
    for metric in available(study, COMPARED_METRICS):
        difference = paired_difference(study.scores, metric, cause)
        if np.isfinite(difference.lower):
            by_judgement[judge(metric, difference)].append(COMPARED_METRICS[metric])
    if not (by_judgement["better"] or by_judgement["worse"]):
        return f"It shows no clear difference from {comparator}." if by_judgement[""] else ""
    clauses = [
        f"{judgement or 'not clearly different'} in {' and '.join(names)}"
        for judgement, names in by_judgement.items()
        if names
    ]
    text = f"Against {comparator} it is {', and '.join(clauses)}."
    if by_judgement["better"] and study.references.unread:
        text += (
            f" That rival could not read {in_words(map(short_text, study.references.unread))}, so the lead "
            "may come from what it lacked, and not from the method."
        )
    return text


def _on_calibration(study: Study, cause: Cause, uneven: str) -> str:
    sides = {}
    for metric in available(study, MISCALIBRATION):
        found = estimate(study.scores, metric, cause)
        if np.isfinite(found.lower):
            sides[metric] = found.side_of(1)
    faults = [MISCALIBRATION[metric][side] for metric, side in sides.items() if side != 0]
    if uneven:
        overall = f" Taken together, its predicted {study.kind.risk_name}s are {' and '.join(faults)}."
        return f"It is not well calibrated everywhere: {uneven}.{overall if faults else ''}"
    if faults:
        return f"Its predicted {study.kind.risk_name}s are {' and '.join(faults)}."
    if d_calibration_p_value(study.scores) < 0.05:
        return "Over the whole follow-up it fails the D-calibration test."
    if list(sides) == ["observed_expected"]:
        return "Its predictions are not clearly too high or too low overall."
    return "There is no clear sign of miscalibration." if sides else ""


# Centres and subgroups


class Disagreement(NamedTuple):
    """A score that clearly differs `between` some groups, and the two that differ most clearly."""

    metric: str
    between: str
    extremes: pd.DataFrame

    def __str__(self) -> str:
        low, high = (
            f"{format_decimal(group.estimate, 2)} in {short_text(group.label)}"
            for group in self.extremes.itertuples()
        )
        return f"between {self.between}, {SCORE_NAMES[self.metric]} is {low} but {high}"


def disagreements(
    by_centre: ByCentre | None, subgroups: Sequence[Subgroup], cause: Cause, causes: int = 1
) -> list[Disagreement]:
    """The scores in which the centres, or the groups of a subgroup's column, clearly disagree.

    The tests allow for their own number, and for the number of `causes` that get a verdict.
    """
    candidates = [*_centres_by_metric(by_centre, cause), *_subgroups_by_metric(subgroups, cause)]
    tests = len(candidates) * causes
    found = []
    for metric, between, groups, left_out in candidates:
        extremes = disagreement(metric, groups, tests, left_out=left_out)
        if extremes is None:
            continue
        # A subgroup whose subjects are more alike has a lower concordance, however right the model is.
        lowest = extremes.iloc[0]
        is_useful_in_all = lowest["estimate"] - Z * lowest["standard_error"] > 0.5
        if left_out or metric != "concordance" or not is_useful_in_all:
            found.append(Disagreement(metric, between, extremes))
    return found


class _Groups(NamedTuple):
    """One score in each of some groups, with the arguments of `disagreement`."""

    metric: str
    between: str
    rows: pd.DataFrame
    left_out: bool


def _centres_by_metric(found: ByCentre | None, cause: Cause) -> Iterator[_Groups]:
    if found is None:
        return
    for metric in found.metrics:
        rows = found.rows(metric, cause)
        rows = rows[~rows["centre"].isin([POOLED, NEW])]
        named = rows.assign(label=[_centre_name(label, found.centres.noun) for label in rows["centre"]])
        yield _Groups(metric, f"{found.centres.noun}s", named, left_out=True)


def _centre_name(label: str, noun: str) -> str:
    """The label, after its noun if it is only a code."""
    return f"{noun} {label}" if noun == "centre" and (len(label) < 3 or label.isdigit()) else label


def _subgroups_by_metric(subgroups: Sequence[Subgroup], cause: Cause) -> Iterator[_Groups]:
    rows = defaultdict(list)
    for group in subgroups:
        size = {
            "label": f"“{group.value}”",
            "subjects": group.subjects,
            "events": group.events[cause.position],
        }
        for metric, found in from_bootstrap(group.scores, cause.position, group.resamples).items():
            rows[group.column, metric].append(size | found._asdict())
    for (column, metric), groups in rows.items():
        yield _Groups(metric, f"the groups of {short_text(column)}", pd.DataFrame(groups), left_out=False)


def _on_new_centre(study: Study, cause: Cause) -> str:
    """The prediction intervals, for those scores that have one."""
    found = study.by_centre
    if found is None:
        return ""
    expected = []
    for metric in found.metrics:
        if interval := found.likely_range(metric, cause):
            expected.append(f"{SCORE_NAMES[metric]} {interval}")
    noun = found.centres.noun
    return paragraph(
        f"In a new {noun} the likely ranges are: {'; '.join(expected)}."
        if expected
        else f"There are too few {noun}s to say what to expect in a new one.",
        f"Its risks cannot be tested in a new {noun}, as each has its own baseline."
        * found.centres.lack_baselines,
    )
