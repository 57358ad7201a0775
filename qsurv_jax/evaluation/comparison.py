"""Whether a network helps at all: cross-validation against the classical models."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import (
    CohortWarning,
    InputError,
    MetricWarning,
    RangeWarning,
    check_choice,
    first_few,
)
from qsurv_jax.evaluation.by_centre import ALL, COLUMNS, validate_by_centre
from qsurv_jax.evaluation.centres import KEYWORD, Centres, without_covariate
from qsurv_jax.evaluation.cross_validation import (
    DEFAULT_FOLDS,
    Candidate,
    Fold,
    Split,
    centre_folds,
    fit_on_folds,
    in_subfolder,
    input_features,
    stratified_folds,
)
from qsurv_jax.evaluation.horizons import Horizons
from qsurv_jax.evaluation.metric_table import METRICS, ProtocolName
from qsurv_jax.evaluation.sample import CensoringName, check_one_event_each
from qsurv_jax.evaluation.scores import Request, score
from qsurv_jax.io.encoding.cohort import Cohort
from qsurv_jax.io.inputs.choice import for_cohort, survey
from qsurv_jax.io.inputs.keywords import InputKeywords
from qsurv_jax.io.tables.cells import find_column
from qsurv_jax.methods import METHODS, Method
from qsurv_jax.models.keywords import KEYWORDS
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import REFERENCES, follow_up_allowed_for
from qsurv_jax.models.reference_inputs import InputFeatures
from qsurv_jax.training.unused import warn_of_no_network

COX_METHODS = ("penalised-cox", "cox")
COX_OPTIONS: Sequence[str] = ("ties", "firth")
"""The keywords that only plain Cox reads."""
REFUSED_KEYWORDS = {
    "method": "Name the methods with `methods=` / `--methods`.",
    "intervals": "Its own intervals come from resampling the held-out rows.",
    "validation": "Each fit takes its validation rows from its own training folds.",
}


def compare(
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    methods: Iterable[str | Method] = ("qsurv",),
    folds: int | None = None,
    folds_by: Hashable = None,
    horizons: ArrayLike | None = None,
    protocol: ProtocolName = "default",
    censoring: CensoringName = "kaplan-meier",
    along_path: bool = False,
    bootstrap: int = 200,
    seed: int = 0,
    progress: bool = True,
    **fit_keywords: Any,
) -> pd.DataFrame:
    """Cross-validate methods beside penalised Cox, plain Cox and Kaplan-Meier, with paired intervals.

    Folds are stratified and keep a subject's rows together. Encoding and early stopping use the training
    folds alone. Concordance and AUC pair subjects within a fold, and the other scores are of all the held-out
    predictions together. The 95% intervals resample subjects with the fitted models fixed, so they leave out
    the variation between refits.

    The Cox models read what they can of `image` and `inputs`: vectors, the means of bags, the millilitres of
    scans, a frozen backbone's features, or the numbers of small arrays. A warning and the table name any
    input that they cannot read.

    Args:
        frame, time, event: As for `fit`.
        methods: Names or objects. `penalised-cox`, `cox` and `kaplan-meier` are always included.
        folds: How many folds; by default 5.
        folds_by: A column of centres, or of dates for calendar periods. Each is left out in turn, in place
            of random folds, and the column is no covariate.
        horizons, protocol: As for `evaluate`. With the paper's, each fold is scored by itself.
        censoring, along_path: As for `evaluate`. All methods have the same censoring weights.
        bootstrap: The number of resamples; 0 for no intervals.
        seed: For the folds, the fits and the resamples.
        progress: Whether to show progress bars, on standard error.
        fit_keywords: Those of `fit`, for every method; and `ties` and `firth`, for plain Cox.

    Returns:
        A row for each `method`, `cause` if there are several, `horizon` and `metric`. The columns are the
        horizon's `time`; the `estimate` with `lower` and `upper`; and the `difference` from penalised Cox,
        with `difference_lower` and `difference_upper`. If the Cox models lacked some of the inputs, their
        rows say so in a further column, `note`. `attrs["reading"]` says how the outcome was read.

        With `folds_by` the index begins with a further level, `centre`. Each centre has its concordance,
        calibration slope and observed over expected, with a `standard_error`. `"(pooled)"` has their
        random-effects mean and `between_variance`, `"(new)"` the prediction interval for a new centre, and
        `"(all)"` the table above, of all the held-out rows together.

    >>> import qsurv_jax as qs
    >>> table = qs.compare(qs.simulate("weibull", 300), methods=[], bootstrap=0)
    >>> print(table["estimate"]["kaplan-meier", "full", "concordance"])
    0.5
    """
    networks = _labelled_networks(methods)
    request = Request(horizons, protocol, bootstrap, seed, censoring, along_path)
    of_cox = {name: fit_keywords.pop(name) for name in COX_OPTIONS if name in fit_keywords}
    check_fit_keywords(fit_keywords, "compare")

    if folds_by is not None:
        if folds is not None:
            raise InputError(f"{KEYWORD} makes its own folds. Leave out `folds=` / `--folds`.")
        fit_keywords = without_covariate(fit_keywords | {"frame": frame}, folds_by)
        del fit_keywords["frame"]

    if not networks:
        warn_of_no_network(fit_keywords, "no network is among the `methods`")
    cohort = Cohort.from_keywords(for_cohort({"frame": frame, "time": time, "event": event} | fit_keywords))
    check_one_event_each(cohort.outcome, cohort.columns)
    request.check_outcome(cohort.columns)
    centres = None if folds_by is None else Centres.of(cohort, folds_by)
    if centres is None or centres.lack_baselines:
        splits = stratified_folds(cohort, DEFAULT_FOLDS if folds is None else folds, seed)
    else:
        splits = centre_folds(cohort, centres)
    keywords = fit_keywords | {"seed": seed}

    # The whole table has had its warnings, and some fold has to hold each extreme value.
    with collect(CohortWarning, RangeWarning), follow_up_allowed_for():
        models = _fit_all(cohort, networks, keywords, splits, of_cox, progress=progress)
        tests = [split.test for split in splits]
        scores = score(models, tests, request, baseline="penalised-cox", progress=progress)
        table = scores.paired()
        table = table[[METRICS[name].has_interval for name in table.index.get_level_values("metric")]]
        if centres is not None:
            if centres.lack_baselines:
                _warn_of_no_baseline(centres)
                splits = centre_folds(cohort, centres)
                models = _fit_all(
                    cohort, networks, in_subfolder(keywords, "centres"), splits, of_cox, progress=progress
                )
            with_covariates = {label: fits for label, fits in models.items() if label != "kaplan-meier"}
            by_centre = validate_by_centre(with_covariates, centres, list(scores.horizons.values()), request)
            table = _with_centres(table, by_centre, scores.horizons)
    of_centres = [] if centres is None else [centres.describe(), *centres.notes]
    table.attrs["reading"] = " ".join([cohort.reading, *of_centres])
    unread = [
        name for name in input_names(cohort) if name not in models["penalised-cox"][0].schema.input_groups
    ]
    if not unread:
        return table
    Diagnostic(
        "references-lack-inputs",
        f"The Cox models cannot read {first_few([repr(name) for name in unread])}, and are fitted without. A "
        "lead over them shows that what they lack is informative, and not that a network is the better "
        "model.",
        "Turn it into vectors with `qs.embed`; or for one column of images, give `frozen=True` / `--frozen`.",
    ).warn()
    note = f"without {', '.join(map(str, unread))}"
    is_cox = table.index.get_level_values("method").isin(COX_METHODS)
    notes = zip(table.get("note", [""] * len(table)), np.where(is_cox, note, ""), strict=True)
    return table.assign(note=["; ".join(filter(None, each)) for each in notes])


def _fit_all(
    cohort: Cohort,
    networks: Mapping[str, str | Method],
    keywords: Mapping[str, Any],
    splits: Sequence[Split],
    of_cox: Mapping[str, Any],
    *,
    progress: bool,
) -> dict[str, list[Predictor]]:
    """The model of each network and each reference on each split."""
    table_keywords = cohort.table_keywords()
    candidates = {
        label: Candidate({**keywords, **table_keywords, "method": method}, splits, f"{label}-{{fold}}")
        for label, method in networks.items()
    }
    if cohort.inputs is None:
        fitted = fit_on_folds(
            candidates | _references({**table_keywords, **of_cox}, splits), progress=progress
        )
    else:  # The networks come first, since the references read the column as they do.
        fitted = fit_on_folds(candidates, progress=progress)
        fitted |= _fit_references_with_inputs(cohort, fitted, splits, keywords, of_cox)
    return {label: [fold.model for fold in each] for label, each in fitted.items()}


def _warn_of_no_baseline(centres: Centres) -> None:
    Diagnostic(
        "centre-is-stratum",
        f"A {centres.noun} that is a stratum has no baseline hazard when it is left out, so it has a "
        f"concordance and a slope, but no observed over expected. The rows {ALL!r} are from {DEFAULT_FOLDS} "
        "random folds instead.",
        "For a model that predicts risks in a new one, give `frailty=` / `--frailty` in place of `strata`.",
        MetricWarning,
    ).warn()


def _with_centres(overall: pd.DataFrame, by_centre: pd.DataFrame, horizons: Horizons) -> pd.DataFrame:
    """One table, indexed by `centre` first, which ends with the `overall` rows."""
    levels = ["centre", *overall.index.names]
    label = next(label for label, time in horizons.items() if time == by_centre["horizon"].iloc[0])
    rows = pd.concat([by_centre.assign(horizon=label), overall.reset_index().assign(centre=ALL, note="")])
    # Numbered in order of appearance, the levels count as sorted, and pandas looks up their parts at once.
    codes, labels = zip(*(pd.factorize(rows[level]) for level in levels), strict=True)
    columns = [*dict.fromkeys([*COLUMNS, *overall.columns]), "note"]
    return rows[columns].set_axis(pd.MultiIndex(labels, codes, names=levels))


def check_fit_keywords(keywords: Mapping[str, Any], function: str) -> None:
    """Refuse a keyword that `fit` lacks, or that a function which cross-validates cannot pass on."""
    for keyword, value in keywords.items():
        check_choice("keyword", keyword, KEYWORDS)
        if keyword in REFUSED_KEYWORDS and value is not None and value is not False:
            raise InputError(f"`{function}` takes no `{keyword}`. {REFUSED_KEYWORDS[keyword]}")


def input_names(cohort: Cohort) -> list[Hashable]:
    """The names that the cohort's inputs will have in a model, any image first."""
    declared = cohort.keywords.get("inputs")
    first = [] if cohort.inputs is None else [find_column(cohort.frames[0], cohort.inputs)]
    return list(dict.fromkeys([*first, *(declared if isinstance(declared, Mapping) else ())]))


def _references(
    table_keywords: dict[str, Any], splits: Sequence[Split], inputs: Sequence[InputFeatures] = ()
) -> dict[str, Candidate]:
    return {
        name: Candidate(table_keywords | {"method": name}, splits, reference=True, inputs=inputs)
        for name in REFERENCES
    }


def _fit_references_with_inputs(
    cohort: Cohort,
    networks: Mapping[str, list[Fold]],
    splits: Sequence[Split],
    keywords: Mapping[str, Any],
    of_cox: Mapping[str, Any],
) -> dict[str, list[Fold]]:
    """The references' folds, with what they can read of the input column."""
    table_keywords = {**cohort.table_keywords(), **of_cox}
    inputs: list[InputFeatures] = []
    if networks:
        inputs = input_features([fold.model for fold in next(iter(networks.values()))])
    elif keywords.get("inputs") is not None and not keywords.get("frozen"):
        frame = cohort.frames[0]
        features = InputFeatures.of(survey(frame, cast(InputKeywords, keywords)), None, len(frame))
        inputs = [] if features is None else [features] * len(splits)
    if inputs:
        with suppress(InputError):  # They may be too many for a Cox model of `bounds`.
            return fit_on_folds(_references(table_keywords, splits, inputs), progress=False)
    return fit_on_folds(_references(table_keywords, splits), progress=False)


def _labelled_networks(methods: Iterable[str | Method]) -> dict[str, str | Method]:
    """The methods that are not references, by their labels. Objects of one class are numbered."""
    labelled: dict[str, str | Method] = {}
    for method in dict.fromkeys([methods] if isinstance(methods, str | Method) else methods):
        if isinstance(method, Method):
            label = type(method).__name__
            labelled[f"{label} {len(labelled) + 1}" if label in labelled else label] = method
        else:
            check_choice("method", method, [*METHODS, *REFERENCES])
            labelled[method] = method
    return {label: method for label, method in labelled.items() if label not in REFERENCES}
