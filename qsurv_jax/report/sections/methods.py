"""Methods: how the model was made and scored, as text for a paper to start from, and checks of training."""

from functools import partial

from qsurv_jax.analysis.attention import bags_of
from qsurv_jax.analysis.checks import QUADRATURE_TOLERANCE, max_quadrature_rows, nodes_used, quadrature_errors
from qsurv_jax.analysis.groups import plain_covariates
from qsurv_jax.evaluation.first_values import ALONG_PATH, FIRST_VALUES_HELD
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.models.model import Model
from qsurv_jax.models.reference_model import Reference
from qsurv_jax.report.blocks import Cell, Drawing, Panel, Section, Table
from qsurv_jax.report.formatting import format_count, in_words, paragraph, short_text
from qsurv_jax.report.plots.checks import draw_quadrature, training_curve
from qsurv_jax.report.sections import checklist, cox
from qsurv_jax.report.sections.centres import describe_pooling
from qsurv_jax.report.sections.participants import describe_groups
from qsurv_jax.report.study import Study


def section(study: Study) -> Section:
    """The section "Methods"."""
    model = study.model
    text = paragraph(
        _describe_model(study), describe_validation(study), describe_paths(study), _describe_scoring(study)
    )
    collapsed = {"The TRIPOD+AI checklist": [checklist.panel(study)]}
    if isinstance(model, Model) and not model.history.empty:
        checks = [_training_panel(model), _quadrature_panel(study), _settings_panel(model)]
        faults = paragraph(*(panel.finding for panel in checks if panel.alarming))
        collapsed[f"Training diagnostics: {faults}" if faults else "Training diagnostics"] = checks
    return Section("methods", "Methods", [Panel("", checklist.SUMMARY, finding=text)], collapsed)


def describe_validation(study: Study) -> str:
    """Sentences that say where the scored predictions come from; "" if that cannot be told."""
    status = study.rows.status
    refit = f"The final model was then fitted on all {format_count(len(study.model.outcome), 'row')}."
    if status == "training":
        return "The model was fitted on rows that it is judged on here."
    if status == "unverified":
        return ""
    centres = None if study.by_centre is None else study.by_centre.centres
    if centres is not None and not centres.lack_baselines:
        return paragraph(
            "Scores are from internal-external cross-validation.",
            centres.describe(),
            f"So each row is predicted by a fit that saw none of its {centres.noun}. {refit}",
        )
    if status == "cross-validated":
        return paragraph(
            f"Scores are from {len(study.folds)}-fold cross-validation by subject: each row is predicted by "
            "a fit that never saw it.",
            "" if centres is None else f"Further fits test it in a new {centres.noun}. {centres.describe()}",
            refit,
        )
    if study.is_refit:
        return f"Scores are of a fit that never saw these subjects, a random test set. {refit}"
    return "No row scored here was found among those used for training or validation."


def describe_paths(study: Study) -> str:
    """Sentences that say which of a subject's start/stop rows are predicted from; "" if none has several."""
    if study.options.along_path:
        return "" if study.sample.has_one_row_each() else ALONG_PATH.finding
    return "" if study.rows.paths is None else FIRST_VALUES_HELD


def _describe_model(study: Study) -> str:
    model = study.model
    encoder = model.schema.encoder
    covariates = encoder.columns
    plain = len(plain_covariates(encoder))
    read = [format_count(plain, "covariate")] if plain or not (encoder.groups or model.schema.inputs) else []
    read += [f"{kind} ({short_text(name)})" for name, kind in describe_groups(model).items()]
    sentences = [f"{study.model_name} predicts the hazard over time from {in_words(read)}."]
    if isinstance(model, Model):
        sentences.append(_describe_training(model))
    elif isinstance(model, Reference):
        sentences.append(cox.describe(model))
    sentences.append(_describe_groups(study))
    if isinstance(model, Model) and model.is_anchored and model.schema.blocks:
        sentences.append(
            "In the proportional-hazards model each block or input has a prior variance of its own, chosen "
            "by the marginal likelihood."
        )
    inputs = model.schema.inputs
    if isinstance(inputs, InputSet):
        if bags_of(model) and not inputs.own_backbone:
            sentences.append(
                "A bag enters by its mean, and the networks also pool its instances by gated attention "
                "(Ilse, Tomczak and Welling 2018)."
            )
        if any(inputs.incomplete or ()):
            sentences.append("A missing input is replaced by its mean in training, and flagged.")
    if model.schema.recalibration:
        sentences.append("It was then recalibrated to the rows of another site.")
    if any(covariate.missing for covariate in covariates):
        sentences.append(
            "A missing number is replaced by the mean and flagged, and a missing category is a level."
        )
    return paragraph(*sentences)


def _describe_groups(study: Study) -> str:
    """Sentences on any strata and any frailty."""
    schema = study.model.schema
    sentences = []
    if schema.strata is not None:
        columns = in_words(map(short_text, schema.strata.columns))
        sentences.append(
            f"Each of the {len(schema.strata):,} strata of {columns} has its own baseline hazard, and the "
            "covariates' effects are shared."
        )
    if schema.clusters is not None:
        sentences.append(
            f"The rows of each of the {len(schema.clusters):,} clusters of "
            f"{short_text(schema.clusters.columns[0])} share a gamma frailty. A cluster that the fit saw is "
            "predicted with its estimated effect, and a new one marginally."
        )
    if sentences and study.references.has_cox:
        sentences.append("The reference Cox models have the same.")
    return paragraph(*sentences)


def _describe_training(model: Model) -> str:
    if model.history.empty:
        return "Its weights were trained elsewhere."
    members = len(model.members)
    network = "one neural network" if members == 1 else f"an ensemble of {members} neural networks"
    if model.is_anchored:
        network += " around a penalised proportional-hazards model"
    text = f"It is {network}, with weights chosen by the loss on validation rows."
    if model.has_intervals:
        text += f" Its intervals come from {len(model.halves)} refits to random halves of the subjects."
    return text


def _describe_scoring(study: Study) -> str:
    sentences = []
    if study.kind.has_censoring_weights:
        sentences.append(
            "Concordance is Uno's, and scores are weighted by the inverse probability of censoring."
        )
    if study.sample.cox_censoring is not None:
        sentences.append(
            "The weights, also of the observed curves, are from a penalised Cox model of censoring."
        )
    if len(study.folds) > 1:
        sentences.append("Subjects are ranked within folds; other scores pool the held-out predictions.")
    if study.options.bootstrap:
        sentences.append(
            f"Their 95% intervals are from {study.options.bootstrap:,} bootstrap resamples of subjects with "
            "the fits held fixed, so they leave out the variation between refits."
        )
    if study.by_centre is not None:
        sentences.append(describe_pooling(study, study.by_centre))
    return paragraph(*sentences)


def _training_panel(model: Model) -> Panel:
    best = model.history.loc[model.history["best"], "epoch"]
    never_improved = len(best) < len(model.members)
    if never_improved:
        finding = "Some member never improved on its initial weights."
    elif (best == model.settings.epochs).any():
        finding = "A member was still improving at the last epoch, so more epochs may help."
    else:
        epochs = f"epochs {best.min()} to {best.max()}" if best.nunique() > 1 else f"epoch {best.min()}"
        finding = f"Validation loss was lowest at {epochs}, of at most {model.settings.epochs}."
    caption = (
        "The loss of each member by epoch. The weights kept are those with the lowest validation loss. "
        "Members that validate on different rows lie at different heights."
    )
    figure = Drawing.of("training", partial(training_curve, model))
    return Panel("Training", caption, [figure], finding=finding, alarming=never_improved)


def _quadrature_panel(study: Study) -> Panel:
    title = "Was K large enough?"
    nodes = nodes_used(study.model)
    if nodes is None:
        return Panel(title, "This method is trained without quadrature nodes, so there is no K to check.")
    errors = quadrature_errors(study.model, study.rows.as_given, nodes, study.options.seed)
    error = errors["99th percentile"][nodes]
    is_enough = bool(error <= QUADRATURE_TOLERANCE)
    bound = f"the error is at most {error:.2g} for 99% of rows"
    if is_enough:
        finding = f"K = {nodes} was large enough: {bound}."
    else:
        finding = f"K = {nodes} was not large enough: {bound}. Refit with {2 * nodes} nodes or more."
    caption = (
        "Training integrates over time with K nodes. Here that rule is set against the exact integral of the "
        f"network's hazard, on {study.rows.describe(max_quadrature_rows(study.model))}."
    )
    figure = Drawing.of("quadrature", partial(draw_quadrature, errors, nodes))
    return Panel(title, caption, [figure], finding=finding, alarming=not is_enough)


def _settings_panel(model: Model) -> Panel:
    rows = [[Cell(name), Cell(str(value))] for name, value in vars(model.settings).items()]
    table = Table("settings", [Cell("Setting"), Cell("Value")], rows, numeric=False)
    caption = f"The method was {model.method!r}." if model.method_given else ""
    return Panel("Settings", caption, tables=[table])
