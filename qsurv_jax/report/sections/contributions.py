"""What each block and input adds: `qs.added_value` of penalised Cox, on the page's own held-out rows."""

import pandas as pd

from qsurv_jax._base.diagnostics import collect
from qsurv_jax._base.errors import DataWarning, InputError, MetricWarning
from qsurv_jax.analysis.added_value import BESIDE_ALL, BESIDE_CLINICAL, COX, Ablation
from qsurv_jax.evaluation.cross_validation import Split
from qsurv_jax.evaluation.metric_table import METRICS
from qsurv_jax.report.blocks import Cell, Panel, Section, Table
from qsurv_jax.report.formatting import (
    format_count,
    format_decimal,
    in_words,
    paragraph,
    short_text,
    with_cause,
)
from qsurv_jax.report.references import cox_keywords, declared_inputs
from qsurv_jax.report.sections.performance import MIN_VERDICT_EVENTS, Estimate, difference_cell
from qsurv_jax.report.study import Cause, Study

MAX_BLOCKS = 8
"""Each costs two more Cox models on every fold."""
MAX_NAMED_COLUMNS = 6


def section(study: Study) -> Section | None:
    """The section "What each block adds"; None if the model has no block and no declared input."""
    if not (study.model.schema.encoder.groups or declared_inputs(study.model)):
        return None
    try:
        panel = _panel(study, _added_value(study))
    except InputError as error:
        panel = Panel("", paragraph(f"Not shown. {error}", _describe_unread(study)))
    return Section("blocks", "What each block adds", [panel])


def _added_value(study: Study) -> pd.DataFrame:
    model = study.model
    schema = model.schema
    inputs = [name for name in schema.input_groups if name not in study.references.unread]
    training = study.folds[0].training
    if study.rows.status == "training" or not len(training):
        raise InputError(
            "It needs held-out rows and the fit's own table. `qs.added_value` cross-validates a table."
        )
    if not (schema.encoder.groups or inputs):
        raise InputError("It is measured with penalised Cox.")
    if len(schema.encoder.groups) + len(inputs) > MAX_BLOCKS:
        raise InputError(f"The page measures at most {MAX_BLOCKS} blocks and inputs. Use `qs.added_value`.")
    declared = declared_inputs(model) or {}
    keywords = cox_keywords(model, training) | {"method": COX, "inputs": declared or None}
    ablation = Ablation(keywords, schema.encoder, [name for name in inputs if name in declared])
    splits = [Split(fold.training, fold.test) for fold in study.folds]
    with collect(DataWarning, MetricWarning):  # The model's scores, of the same rows, have given them.
        return ablation.table(splits, study.options.request([study.horizon]), progress=False)


def _panel(study: Study, gains: pd.DataFrame) -> Panel:
    clinical = gains.attrs["clinical"]
    if not clinical:
        baseline = (
            "There are no clinical columns, so a block is first set against a curve with no covariates."
        )
    elif len(clinical) <= MAX_NAMED_COLUMNS:
        baseline = f"The clinical columns are those in no block: {in_words(map(short_text, clinical))}."
    else:
        baseline = f"The clinical columns are the {format_count(len(clinical), 'covariate')} in no block."
    kinds = getattr(study.model.schema.inputs, "kinds", ())
    caption = paragraph(
        "Each figure is the change in a score when penalised Cox is fitted again with one more block or "
        f"input, and scored on {study.rows.describe()}.",
        baseline,
        "A block may add to them and yet add nothing to all the others, if another holds the same "
        "information.",
        "Ranges are paired 95% intervals with the fits held fixed, and do not allow for the number of "
        "comparisons." * bool(study.options.bootstrap),
        "Cox reads only the mean of a bag, so what attention adds is not counted here." * ("bag" in kinds),
        "Cox reads only a scan's millilitres at each intensity, so what their shape adds is not counted here."
        * ("scan" in kinds),
        _describe_unread(study),
    )
    rows = gains.reset_index()
    by_cause = {
        cause: rows if cause.label is None else rows[rows["cause"] == cause.label] for cause in study.causes
    }
    tables = [_table(study, cause, of_cause) for cause, of_cause in by_cause.items()]
    finding = paragraph(
        *(_finding(study, cause, by_cause[cause], bool(clinical)) for cause in study.drawn_causes)
    )
    return Panel("", caption, tables=tables, finding=finding)


def _describe_unread(study: Study) -> str:
    unread = study.references.unread
    if not (unread and len(study.folds[0].training)):
        return ""
    return (
        f"Cox cannot read {in_words(map(short_text, unread))}, so what that adds is not measured here. "
        "`qs.added_value` with `method='qsurv'` measures it, by training networks with it and without it."
    )


def _finding(study: Study, cause: Cause, rows: pd.DataFrame, has_clinical: bool) -> str:
    """Sentences on the gains in concordance. They make a claim only where an interval excludes zero."""
    rows = rows[rows["metric"] == "concordance"]
    if rows["lower"].isna().any() or study.events_by_horizon[cause.position] < MIN_VERDICT_EVENTS:
        return ""

    def useful(setting: str) -> str:
        names = rows["block"][(rows["added_to"] == setting) & (rows["lower"] > 0)]
        return in_words(map(short_text, names)) if len(names) else "none"

    baseline = with_cause("the clinical columns alone" if has_clinical else "no covariates", cause.label)
    concordance = rows["without"][rows["added_to"] == BESIDE_CLINICAL].iloc[0]
    return paragraph(
        f"With {baseline}, concordance is {format_decimal(concordance)}.",
        f"Blocks and inputs that clearly raise it: {useful(BESIDE_CLINICAL)}.",
        f"Those that clearly add to all the others: {useful(BESIDE_ALL)}." * (rows["block"].nunique() > 1),
    )


def _table(study: Study, cause: Cause, rows: pd.DataFrame) -> Table:
    """A row for each block, and a column for each score in each setting."""
    settings = {BESIDE_CLINICAL: "over the clinical columns"}
    if rows["block"].nunique() > 1:
        settings[BESIDE_ALL] = "over all the others"
    columns = [(setting, metric) for setting in settings for metric in rows["metric"].unique()]
    header = [Cell(with_cause(f"At {study.unit.format(study.horizon)}", cause.label))]
    header += [Cell(METRICS[metric].label, settings[setting]) for setting, metric in columns]
    body = []
    for name, of_block in rows.groupby("block", sort=False):
        found = of_block.set_index(["added_to", "metric"])[["difference", "lower", "upper"]]
        gains = dict(zip(found.index, found.to_numpy(), strict=True))
        cells = [difference_cell(metric, Estimate(*gains[setting, metric])) for setting, metric in columns]
        body.append([Cell(short_text(name)), *cells])
    return Table(f"added-value{cause.suffix}", header, body, rows.drop(columns="horizon"))
