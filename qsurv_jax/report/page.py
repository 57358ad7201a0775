"""The report's two entry points, and the writing of its page, its files and its model."""

import base64
import datetime
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from importlib import metadata, resources
from pathlib import Path
from typing import Any, Unpack, cast

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup
from numpy.typing import ArrayLike

from qsurv_jax._base.diagnostics import collect
from qsurv_jax._base.errors import DataWarning, MetricWarning
from qsurv_jax._base.files import atomic_paths
from qsurv_jax.analysis import queries
from qsurv_jax.core.weights import Weighting
from qsurv_jax.evaluation.cross_validation import Fold, ValidationPlan
from qsurv_jax.evaluation.sample import CensoringName
from qsurv_jax.io.encoding.cohort import as_frame
from qsurv_jax.io.encoding.keywords import Labels, Where
from qsurv_jax.models import saving
from qsurv_jax.models.keywords import FitKeywords
from qsurv_jax.models.model import Model, Saved
from qsurv_jax.models.predictor import Predictor, with_weighting, with_where
from qsurv_jax.models.reference_model import Reference
from qsurv_jax.models.reference_saving import write_reference
from qsurv_jax.report import diagnostics
from qsurv_jax.report.calculator import calculator, remove_earlier
from qsurv_jax.report.formatting import TimeUnit, paragraph
from qsurv_jax.report.rows import LeftOut, ScoredRows, as_forecasts, choose_rows, rows_of_folds
from qsurv_jax.report.sections import (
    agreement,
    attention,
    centres,
    contributions,
    interpretation,
    methods,
    participants,
    performance,
    verdict,
)
from qsurv_jax.report.study import Options, PathLike, Study
from qsurv_jax.report.subgroups import check_subgroups

SECTIONS = (
    participants.section,
    performance.section,
    centres.section,
    agreement.section,
    contributions.section,
    interpretation.section,
    attention.section,
    methods.section,
)
MAX_FOOTNOTES = 30
MAX_LITERAL = 2000
"""In the page's command, a longer value, such as a list of genes, is written as its keyword's name."""


def fit_report(
    frame: pd.DataFrame,
    path: PathLike,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    folds: int | None = None,
    folds_by: Hashable = None,
    test_share: float | None = None,
    model_out: PathLike | None = None,
    title: str | None = None,
    horizons: ArrayLike | None = None,
    bootstrap: int = 200,
    time_unit: str | None = None,
    subgroup: Labels | None = None,
    source: PathLike | None = None,
    files: PathLike | None = None,
    censoring: CensoringName = "kaplan-meier",
    along_path: bool = False,
    progress: bool = True,
    **keywords: Unpack[FitKeywords],
) -> Model:
    """Fit a model on all rows, with intervals, and write the page that says how good such a fit is.

    The scores come from five-fold cross-validation. If a fifth of the subjects would hold 200 events of each
    cause, they come from that test set instead.

    Args:
        frame, time, event, progress: As for `fit`.
        path, title, horizons, bootstrap, time_unit, subgroup, source, files: As for `write_report`.
        censoring, along_path: As for `evaluate`.
        folds: Cross-validate with this many folds, however large the cohort is.
        folds_by: A column of centres, or of dates for calendar periods, to leave out in turn instead. The
            page then scores each, and pools them. The column is no covariate.
        test_share: Hold out this share of the subjects. The model is then fitted on the others alone.
        model_out: A folder to save the model in. Its calculator is then written beside the page, as
            `report-calculator.html`. All are replaced together.
        keywords: Those of `fit`. Here `intervals` is true by default. With `method="cox"` the page is
            of a Cox model, and has its hazard ratios, its test of proportional hazards and its equation.

    Returns:
        The fitted model.
    """
    fit_keywords = {"time": time, "event": event, **keywords}
    page_keywords: dict[str, Any] = {
        "title": title,
        "horizons": horizons,
        "bootstrap": bootstrap,
        "time_unit": time_unit,
        "subgroup": subgroup,
        "source": source,
        "files": files,
        **_scoring_keywords(censoring, along_path=along_path),
        "model_out": model_out,
    }
    given = {**fit_keywords, "folds": folds, "folds_by": folds_by, "test_share": test_share, **page_keywords}
    command = _python_call("qs.fit_report", "frame", path, given)
    options = Options(path, command, seed=keywords.get("seed", 0), **page_keywords)
    plan = ValidationPlan.of({**fit_keywords, "frame": frame}, folds, test_share, folds_by)
    return cast(Model, report_on_plan(plan, options, progress=progress))


def write_report(
    model: Predictor,
    frame: pd.DataFrame,
    path: PathLike,
    *,
    training: pd.DataFrame | None = None,
    title: str | None = None,
    horizons: ArrayLike | None = None,
    bootstrap: int = 200,
    seed: int = 0,
    weighting: Weighting | None = None,
    where: Where | None = None,
    time_unit: str | None = None,
    subgroup: Labels | None = None,
    source: PathLike | None = None,
    files: PathLike | None = None,
    censoring: CensoringName = "kaplan-meier",
    along_path: bool = False,
) -> Path:
    """Write a page that says how good the model is and what it has learnt.

    Rows that the fit saw, and their subjects' other rows, are set aside. If fewer than 20 subjects or 5
    events remain, all rows are used and the page is marked as being of training rows. Warnings about the data
    and the metrics are listed on the page, and those that undermine the scores stand above them. The contents
    follow TRIPOD+AI.

    Args:
        model: A fitted model.
        frame: The rows to judge on, with outcomes. At most 5,000 are used, or 20,000 if events are rare.
        path: The HTML file, replaced atomically.
        training: The fit's table, for the Cox models. By default they get any fitted rows in `frame`.
        title: The page's heading.
        horizons: The times to score at; by default up to three round ones. The verdict is at the first.
        bootstrap: The number of resamples for the scores' intervals; 0 for none.
        seed: For resampling, sampling and clustering.
        weighting: What the weights are, as for `evaluate`.
        where: The rows to judge on, as for `evaluate`; by default the fit's filter.
        time_unit: What times are counted in, such as "months"; by default what the columns' names say.
        subgroup: Columns within whose groups to score. A measurement is split at its median.
        source: The data's file, for the page to name.
        files: A folder to save each figure in as SVG, PDF and PNG, and each table as CSV.
        censoring, along_path: As for `evaluate`. They apply to the figures too.

    Returns:
        The page's path.

    References:
        Collins et al. (2024), TRIPOD+AI statement, BMJ.
    """
    page_keywords: dict[str, Any] = {
        "title": title,
        "horizons": horizons,
        "bootstrap": bootstrap,
        "seed": seed,
        "time_unit": time_unit,
        "subgroup": subgroup,
        "source": source,
        "files": files,
        **_scoring_keywords(censoring, along_path=along_path),
    }
    given = {"training": training, "weighting": weighting, "where": where, **page_keywords}
    options = Options(path, _python_call("qs.write_report", "model, frame", path, given), **page_keywords)
    frame = queries.check_rows(model, frame)
    if training is not None:
        training = model.schema.chosen(as_frame(training, "training")).frame
    model = with_weighting(with_where(model, frame, where), weighting)
    report_on_rows(model, frame, training, options)
    return options.page


def _scoring_keywords(censoring: CensoringName, *, along_path: bool) -> dict[str, Any]:
    """Those that differ from their defaults, since only they belong in the page's command."""
    keywords: dict[str, Any] = {} if censoring == "kaplan-meier" else {"censoring": censoring}
    return keywords | ({"along_path": True} if along_path else {})


def report_on_plan(plan: ValidationPlan, options: Options, *, progress: bool) -> Saved:
    """Make the plan's fits, write their page, and return the final model."""
    frame = plan.cohort.frames[0]
    # A mistake in these is refused now, before it can waste the fits.
    check_subgroups(frame, options.subgroups, plan.cohort.columns)
    options.request(options.horizons).check_outcome(plan.cohort.columns)
    TimeUnit.of(plan.cohort.columns, frame, options.time_unit)

    model, folds = plan.fit(progress=progress)
    left_out = None
    if plan.centres is not None:
        left_out = LeftOut(plan.centres, plan.fit_by_centre(folds, progress=progress))
    rows, folds = rows_of_folds(plan, folds, options.seed)
    publish(model, replace(rows, left_out=left_out), folds, options)
    return model


def report_on_rows(
    model: Predictor, frame: pd.DataFrame, training: pd.DataFrame | None, options: Options
) -> None:
    """Write the page of a model that was fitted earlier."""
    with collect(DataWarning):  # Scoring gives them again, for the page.
        rows = choose_rows(model, frame, training, options.seed)
    check_subgroups(rows.frame, options.subgroups, model.schema.columns)
    publish(model, rows, [Fold(model, rows.training, rows.frame)], options)


def publish(model: Predictor, rows: ScoredRows, folds: Sequence[Fold], options: Options) -> None:
    """Make the page on `model`, as judged by `folds`, and write it with any files that were asked for."""
    rows, folds = _without_row_labels(rows, folds)
    if not options.along_path:
        rows, folds = as_forecasts(rows, folds)
    with collect(DataWarning, MetricWarning) as collected:
        study = Study(model, rows, folds, options)
        alerts = diagnostics.alerts(model, rows)
        verdicts = verdict.verdicts(study)
        caveats = diagnostics.caveats(study, collected)
        sections = [found for section in SECTIONS if (found := section(study)) is not None]
        tool = calculator(study, alerts)
    page = _template().render(
        title=options.title or "Survival model report",
        source="" if options.source is None else Path(options.source).name or os.fspath(options.source),
        date=datetime.date.today().isoformat(),
        version=_version(),
        command=options.command,
        file_name=options.file_name,
        model_name=study.model_name,
        rows=rows.describe(),
        events=np.count_nonzero(study.sample.rows.event),
        status=rows.status,
        design=paragraph(methods.describe_validation(study), *rows.notes, methods.describe_paths(study)),
        alerts=alerts,
        caveats=caveats,
        verdicts=verdicts,
        sections=sections,
        footnotes=diagnostics.footnotes(study, collected, shown=alerts + caveats),
        max_footnotes=MAX_FOOTNOTES,
        calculator=tool.note,
    )
    files = {options.page: page.encode("utf-8", errors="replace")}
    if options.files is not None:
        for section in sections:
            for name, data in section.files().items():
                files[Path(options.files) / options.file_name(name)] = data
    if options.calculator is not None and tool.page is not None:
        files[options.calculator] = tool.page
    _write_together(files, model, options.model_out)
    if options.calculator is not None and tool.page is None:
        remove_earlier(options.calculator)


def _write_together(files: Mapping[Path, bytes], model: Predictor, model_out: PathLike | None) -> None:
    """Replace the files and any saved model at once, so that a page never lies beside another fit."""
    if model_out is not None and isinstance(model, Model):
        saving.write_model(model_out, saving.Contents.of(model), together_with=files)
        return
    if model_out is not None and isinstance(model, Reference):
        write_reference(model_out, model.contents(), files)
        return
    with atomic_paths(*files) as drafts:
        for draft, data in zip(drafts, files.values(), strict=True):
            draft.write_bytes(data)


def _without_row_labels(rows: ScoredRows, folds: Sequence[Fold]) -> tuple[ScoredRows, list[Fold]]:
    """The same rows, numbered. Diagnostics name rows by their index, which may identify patients."""

    def numbered(frame: pd.DataFrame) -> pd.DataFrame:
        is_numbered = frame.index.dtype.kind in "iu" and frame.index.name is None
        return frame if is_numbered else frame.reset_index(drop=True)

    rows = replace(rows, frame=numbered(rows.frame), training=numbered(rows.training))
    if len(folds) == 1:  # The very same frame, so that curves cached for one serve the other.
        return rows, [Fold(folds[0].model, numbered(folds[0].training), rows.frame)]
    return rows, [Fold(fold.model, numbered(fold.training), numbered(fold.test)) for fold in folds]


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["with_code"] = _with_code
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    source = resources.files("qsurv_jax.report").joinpath("page.html.jinja").read_text("utf-8")
    return environment.from_string(source)


def _with_code(message: object) -> Markup:
    """The message as HTML, with what it quotes in backticks set as code."""
    parts = re.split(r"`([^`]+)`", str(message))  # The quoted parts are the odd ones.
    return Markup().join(
        Markup("<code>{}</code>").format(part) if index % 2 else part for index, part in enumerate(parts)
    )


def _version() -> str:
    try:
        return metadata.version("qsurv-jax")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _python_call(function: str, leading: str, path: PathLike, keywords: Mapping[str, object]) -> str:
    """The call that makes the page again. Tables and other objects are written as their keyword's name."""
    given = [f"{name}={_literal(value) or name}" for name, value in keywords.items() if value is not None]
    return f"{function}({', '.join([leading, repr(os.fspath(path)), *given])})"


def _literal(value: object) -> str:
    """Source code for a plain value, and "" for any other."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    items = [*value, *value.values()] if isinstance(value, dict) else value
    if isinstance(items, list | tuple):
        is_plain = all(_literal(item) == repr(item) for item in items)
    else:
        is_plain = isinstance(value, str | int | float | range | None)
    return repr(value) if is_plain and len(repr(value)) <= MAX_LITERAL else ""
