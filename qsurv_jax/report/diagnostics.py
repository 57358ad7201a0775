"""Which diagnostics a page shows, and where: alerts and caveats above the scores, the rest at its foot."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import CohortWarning, MetricWarning
from qsurv_jax._compat.screening import screened_covariates
from qsurv_jax.evaluation.dependent_censoring import DEPENDENT_CENSORING, EXTREME_WEIGHTS
from qsurv_jax.evaluation.first_values import ALONG_PATH
from qsurv_jax.io.encoding.checks import diagnose_event_coding
from qsurv_jax.io.inputs.array_files import sources_of
from qsurv_jax.io.tables.cells import find_columns
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.report.formatting import format_count, short_text
from qsurv_jax.report.rows import ScoredRows
from qsurv_jax.report.study import Study

MIN_VALIDATION_EVENTS = 100
"""The fewest events that Collins, Ogundimu and Altman (2016, Statistics in Medicine) ask of a validation."""
OUT_OF_RANGE = "out-of-range"
BIASED_SCORES = (ALONG_PATH.code, DEPENDENT_CENSORING, EXTREME_WEIGHTS)


def alerts(model: Predictor, rows: ScoredRows) -> list[Diagnostic]:
    """The diagnostics that may void every score: of the event's coding, leaks and repeated subjects."""
    columns = model.schema.columns
    encoder = model.schema.encoder
    covariates = screened_covariates(encoder, columns, max(rows.frame, rows.training, key=len))
    of_rows = rows.diagnostic
    if of_rows is None and encoder.row_diagnostic is not None:
        of_fit = encoder.row_diagnostic
        of_rows = replace(of_fit, finding=f"In the table that was fitted: {of_fit.finding}")
    found = [
        diagnose_event_coding(columns, None if columns.event_value else model.outcome),
        *(covariate.leak_diagnostic for covariate in covariates),
        of_rows,
    ]
    return [diagnostic for diagnostic in found if diagnostic is not None]


def caveats(study: Study, of_scores: Sequence[Diagnostic]) -> list[Diagnostic]:
    """The diagnostics that weaken the scores: of bias, few events, misread rows and values unlike the fit's.

    Args:
        of_scores: Those that arose in scoring.
    """
    with collect() as of_values:
        study.model.schema.matrix(study.rows.frame)
    return [
        *(each for each in of_scores if each.code in BIASED_SCORES),
        *_too_few_events(study),
        *(each for each in study.sample.diagnostics() if not _is_of_whole_table(each)),
        *(each for each in of_values if each.code == OUT_OF_RANGE),
    ]


def footnotes(study: Study, collected: Sequence[Diagnostic], shown: Sequence[Diagnostic]) -> list[Diagnostic]:
    """The distinct diagnostics that arose while the page was made, less the kinds that stand above.

    Any that names a subject's file is raised as a warning instead, since the page may be shared.
    """
    private = _file_names(study)
    seen = set(map(str, shown))
    listed = []
    for diagnostic in collected:
        message = str(diagnostic)
        if any(name in message for name in private):
            diagnostic.warn()
        elif not (message in seen or diagnostic.code == OUT_OF_RANGE or _is_of_whole_table(diagnostic)):
            listed.append(diagnostic)
            seen.add(message)
    return listed


def _is_of_whole_table(diagnostic: Diagnostic) -> bool:
    """Whether it is of a kind that `alerts` gives once, for all the rows."""
    return issubclass(diagnostic.category, CohortWarning)


def _too_few_events(study: Study) -> list[Diagnostic]:
    events = study.events_by_horizon
    counts = []
    for cause in study.causes:
        if events[cause.position] < MIN_VALIDATION_EVENTS:
            count = format_count(events[cause.position], "event")
            counts.append(count if cause.label is None else f"{count} of cause {short_text(cause.label)}")
    if not counts:
        return []
    finding = (
        f"Only {' and '.join(counts)} came by {study.unit.format(study.horizon)}, where a validation needs "
        f"about {MIN_VALIDATION_EVENTS}. Every score and interval here is rough."
    )
    return [Diagnostic("few-validation-events", finding, category=MetricWarning)]


def _file_names(study: Study) -> set[str]:
    inputs = study.model.schema.inputs
    if inputs is None or (study.model.image is None and inputs.reader is not None):
        return set()
    frame = study.rows.frame
    cells = frame[find_columns(frame, inputs.columns)].to_numpy().ravel()
    paths = (source for cell in cells for source in sources_of(cell))
    return {Path(path).name for path in paths if isinstance(path, str | Path)} - {""}
