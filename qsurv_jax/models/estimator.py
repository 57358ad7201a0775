"""`fit` as a scikit-learn estimator, which takes and gives what scikit-survival's estimators do."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, make_dataclass, replace
from functools import wraps
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from qsurv_jax import metrics
from qsurv_jax._base.arrays import Floats, Mask
from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import InputError
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.io.encoding.codes import BINARY_CODES, is_cnsr, name_words, suggests_no_event, value_key
from qsurv_jax.io.encoding.cohort import as_frame
from qsurv_jax.io.encoding.keywords import Blocks, Labels
from qsurv_jax.io.encoding.outcomes import OutcomeColumns
from qsurv_jax.io.tables import cells
from qsurv_jax.models import reference
from qsurv_jax.models.fit import fit
from qsurv_jax.training.settings import KEYWORD_TYPES, TABLE_KEYWORDS

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Table: TypeAlias = ArrayLike | pd.DataFrame
"""An array or a table. `X` may also be sparse, or a Polars or Arrow table."""

USE_FIT = "Correct `X` or `y`, or use `qs.fit`, which has keywords for this."
ADVICE = {
    "outcome-leak": "Unless it is known before follow-up starts, drop it from `X`.",
    "possible-identifier": "If it is, drop it from `X`.",
    "missing-outcome": "Fill in those cells, or drop those rows from `X` and `y`.",
    "repeated-subjects": "Keep one row a subject, or cross-validate with `GroupKFold`.",
    "text-among-numbers": (
        "Write plain numbers. Declare a code for unknown values with `missing=`, and read '>89' as 89 with "
        "`take_bounds=True`. If the column holds categories, name it in `categorical=`; if it is no "
        "covariate, drop it from `X`."
    ),
    "limit": "Reduce `X`: take a sample of its rows, drop columns, or group rare categories.",
    "ambiguous-weights": USE_FIT,
    "pooled-endpoints": USE_FIT,
    "start-stop-rows": USE_FIT,
}
"""By the code of an error or a diagnostic: advice in place of that which names keywords of `qs.fit` alone."""


def _with_estimator_advice(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The method, with `ADVICE` in its errors and warnings."""

    @wraps(method)
    def advised(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        diagnostics: list[Diagnostic] = []
        try:
            with collect(*ADVICE) as diagnostics:
                return method(*arguments, **keywords)
        except InputError as error:
            if error.code in ADVICE:
                raise InputError(error.finding, ADVICE[error.code], code=error.code) from None
            raise
        finally:
            for diagnostic in diagnostics:
                replace(diagnostic, advice=ADVICE[diagnostic.code]).warn()

    return advised


if TYPE_CHECKING:  # A type checker cannot follow the derivation, so it reads a generated stub.
    from qsurv_jax.training.setting_types import SettingParameters
else:
    SettingParameters = make_dataclass(
        "SettingParameters",
        [(name, Literal["preset"] | KEYWORD_TYPES[name], field(default="preset")) for name in TABLE_KEYWORDS],
        kw_only=True,
        eq=False,
        repr=False,
    )


@dataclass(kw_only=True, eq=False, repr=False)
class SurvivalEstimator(SettingParameters, BaseEstimator):
    """`fit` as a scikit-learn estimator, for `Pipeline`, `GridSearchCV` and `cross_val_score`.

    `X` is an array or a DataFrame, which may hold categories and missing values. `y` is scikit-survival's
    structured array: the event indicator and the time, under any names.

    Args:
        method, preset, categorical, blocks, inputs, missing, take_bounds, progress: As in `fit`. An array's
            columns are named `x0`, `x1`, ...
        strata, frailty: As in `fit`. They name columns of `X`, which are then no covariates.
        random_state: An integer is `fit`'s `seed`; None or a `RandomState` draws one.
        hidden, epochs, ensemble, ...: Any of `Settings`. Those left as `"preset"` follow the preset.

    Attributes:
        model_: The fitted `Model`, for hazards, medians, metrics and saving.
        unique_times_: The distinct training times, at which the predicted functions are tabulated.

    >>> import qsurv_jax as qs
    >>> cohort = qs.simulate("weibull", 300)
    >>> y = cohort[["event", "time"]].astype({"event": bool}).to_records(index=False)
    >>> SurvivalEstimator(epochs=5).fit(cohort[["x"]], y).predict(cohort[:2]).shape
    (2,)
    """

    method: str = "qsurv"
    preset: str = "default"
    categorical: Labels = ()
    blocks: Blocks = None
    inputs: Labels | Mapping[Any, Any] | None = None
    missing: Labels | Mapping[Any, Labels] | None = None
    take_bounds: bool = False
    strata: Labels | None = None
    frailty: Hashable | None = None
    random_state: int | np.random.RandomState | None = 0
    progress: bool = False

    @_with_estimator_advice
    def fit(self, X: Table, y: Table, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. A row of `sample_weight` 2 counts as two rows.

        Returns:
            This estimator.
        """
        table, columns = read_target(y, sample_weight)
        frame = self._covariates(X, reset=True)
        check_consistent_length(frame, table)
        if len(table) and not _outcome(table, columns).event.any():
            raise InputError("`y` has no events, so there is no hazard to learn.", USE_FIT)
        features = list(frame.columns)

        keywords = self.get_params(deep=False)
        for role, name in columns.items():
            unique_name = name
            while unique_name in frame.columns:  # A covariate may be called "time" or "weight" too.
                unique_name += "_"
            frame = frame.assign(**{unique_name: table[name].to_numpy()})
            keywords[role] = unique_name

        seed = keywords.pop("random_state")
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        if self.method in reference.METHODS:  # It has no settings, and refuses any that was changed.
            for name, default in ({"preset": "default"} | dict.fromkeys(TABLE_KEYWORDS, "preset")).items():
                if keywords[name] == default:
                    del keywords[name]
        self.model_ = fit(frame, features=features, seed=seed, **keywords)
        self.unique_times_ = np.unique(self.model_.outcome.time)
        return self

    @_with_estimator_advice
    def predict(self, X: Table) -> Floats:
        """A risk score for each row, which is higher for earlier events.

        Returns:
            The restricted mean time lost, `tau - RMST(tau)`, where `tau` is the end of follow-up; (rows,).
        """
        frame = self._covariates(X)
        with reference.follow_up_allowed_for():
            return self.model_.max_time - self.model_.rmst(frame, self.model_.max_time)

    @_with_estimator_advice
    def score(self, X: Table, y: Table, sample_weight: ArrayLike | None = None) -> float:
        """Harrell's concordance of `predict`. Tied scores count one half, and tied times make no pair.

        Returns:
            The concordance, from 0 to 1. Higher is better, and chance gives 0.5.

        References:
            Harrell et al. (1982), Journal of the American Medical Association.
        """
        table, columns = read_target(y, sample_weight)
        risk = self.predict(X)
        check_consistent_length(risk, table)
        # Capped at one, the censoring weights are all equal.
        return metrics.concordance(_outcome(table, columns), risk, max_weight=1)

    def predict_survival_function(self, X: Table, return_array: bool = False) -> NDArray[Any]:
        """Each row's survival curve.

        Returns:
            A callable curve for each row; with `return_array`, an array (rows, `unique_times_`).
        """
        return self._curves(X, return_array, survival=True)

    def predict_cumulative_hazard_function(self, X: Table, return_array: bool = False) -> NDArray[Any]:
        """Each row's cumulative hazard.

        Returns:
            A callable curve for each row; with `return_array`, an array (rows, `unique_times_`).
        """
        return self._curves(X, return_array, survival=False)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags

    @_with_estimator_advice
    def _curves(self, X: Table, return_array: bool, *, survival: bool) -> NDArray[Any]:
        frame = self._covariates(X)
        values = self.model_.cumulative_hazard(frame, self.unique_times_)
        if return_array:
            return np.exp(-values) if survival else values
        with reference.follow_up_allowed_for():
            last_hazards = self.model_.hazard(frame, 2 * self.model_.max_time)[:, 0]
        rows = zip(values, last_hazards, strict=True)
        return np.array([Curve(self.unique_times_, row, hazard, survival) for row, hazard in rows])

    def _covariates(self, X: Table, *, reset: bool = False) -> pd.DataFrame:
        """`X` as a table with the model's column names, which `reset` learns from it.

        A table's columns are matched by name, be it text or a number; an array's by position.
        """
        if not reset:
            check_is_fitted(self)
        if hasattr(X, "to_pandas"):
            X = as_frame(X, "X")
        if isinstance(X, pd.DataFrame):
            if not reset and self._matches_by_name(X.columns):
                return X.rename(columns=dict(zip(self._labels or (), self._names, strict=True)))
            frame = X
        else:
            frame = self._from_array(X, reset=reset)
        if reset:
            self._labels: list[Hashable] | None = list(X.columns) if isinstance(X, pd.DataFrame) else None
            self._names: list[Hashable] = _column_names(frame)
        # SHAP sets the names to None on its copy, to say that it will pass arrays in the fitted order.
        names_cleared = getattr(self, "feature_names_in_", ()) is None
        if reset or not names_cleared or frame.shape[1] != len(self._names):
            validate_data(self, X, reset=reset, skip_check_array=True)
        return frame.set_axis(self._names, axis=1)

    def _matches_by_name(self, labels: pd.Index) -> bool:
        """Whether these labels are names. 0, 1, 2, ... are positions, unless the fit's table had them too."""
        return self._labels is not None and (not _is_numbered(labels) or set(self._labels) <= set(labels))

    def _from_array(self, X: Table, *, reset: bool) -> pd.DataFrame:
        if not reset and self._labels and getattr(X, "dtype", None) == np.dtype(object):
            # As SHAP passes the rows of a table that has categories.
            return pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False, estimator=self))
        values = check_array(X, accept_sparse="csr", ensure_all_finite="allow-nan", estimator=self)
        return pd.DataFrame(values.toarray() if sparse.issparse(values) else values)


def _column_names(frame: pd.DataFrame) -> list[Hashable]:
    """The table's labels; or `x0`, `x1`, ... if they are only positions."""
    return [f"x{index}" for index in frame.columns] if _is_numbered(frame.columns) else list(frame.columns)


def _is_numbered(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """One row's curve, used like scikit-survival's `StepFunction`: call it with times, or plot `x` and `y`.

    It equals the model's curve at the times `x`, and past the last of them. In between, the model's
    cumulative hazard is interpolated linearly.
    """

    x: Floats
    _cumulative_hazard: Floats
    _last_hazard: float
    _survival: bool

    @property
    def y(self) -> Floats:
        """The curve's values at `x`."""
        return self(self.x)

    @property
    def domain(self) -> tuple[float, float]:
        """The span of follow-up."""
        return 0.0, float(self.x[-1])

    def __call__(self, times: ArrayLike) -> Floats:
        """Evaluate the curve.

        Returns:
            Its values, in the shape of `times`.
        """
        times = np.asarray(times, dtype=np.float64)
        if not np.all(np.isfinite(times) & (times >= 0)):
            raise InputError("`times` must be finite and not negative.")
        within_follow_up = np.interp(times, np.append(0, self.x), np.append(0, self._cumulative_hazard))
        values = within_follow_up + self._last_hazard * np.maximum(times - self.x[-1], 0)
        return np.exp(-values) if self._survival else values


def read_target(y: Table | None, sample_weight: ArrayLike | None) -> tuple[pd.DataFrame, dict[str, str]]:
    """The outcome as a table, and the names of its `time`, `event` and any `weight` column."""
    table = _two_fields(y)
    # The event is the boolean field, or else the first that holds only yes and no.
    event, time = sorted(
        table, key=lambda name: (table[name].dtype.kind != "b", _not_binary(table[name]).any())
    )
    advice = (
        "Make the event field of `y` boolean, as in `status == 'dead'`. For competing risks, use `qs.fit`."
    )
    cells.refuse(table[event], _not_binary(table[event]), "is not 0/1, true/false or yes/no", advice)
    _check_event_name(event)

    columns = {"time": time, "event": event}
    if suggests_no_event(event):  # Renamed, so that `fit` does not question the name a second time.
        columns["event"] = f"event before {time}" if time == "event" else "event"
        table = table.rename(columns={event: columns["event"]})
    if sample_weight is not None:
        weights = np.asarray(sample_weight)
        if weights.shape != (len(table),):
            raise InputError(f"`sample_weight` must have shape ({len(table)},), not {weights.shape}.")
        table["sample_weight"] = weights
        columns["weight"] = "sample_weight"
    return table, columns


def _outcome(table: pd.DataFrame, columns: Mapping[str, str]) -> Outcome:
    """The outcome in the table and the columns that `read_target` gives."""
    return OutcomeColumns(columns["time"], columns["event"], weight=columns.get("weight")).read(table)


def _two_fields(y: Table | None) -> pd.DataFrame:
    """`y` as a table of two columns. Any other form is refused."""
    if y is None:
        raise InputError("SurvivalEstimator requires y to be passed, but the target y is None.")
    if hasattr(y, "columns"):
        y = as_frame(y, "y").to_records(index=False)
    records = np.asarray(y)
    names = records.dtype.names or ()
    if len(names) != 2 or records.ndim != 1:
        raise InputError(
            "`y` must be a structured array of two fields, the event indicator and then the time, as from "
            "`np.rec.fromarrays([event, time], names='event,time')` or scikit-survival's `Surv.from_arrays`."
        )
    return pd.DataFrame({name: records[name] for name in names})


def _not_binary(column: pd.Series) -> Mask:
    """The rows that hold something other than a yes or a no. A missing value is refused later."""
    codes, labels = cells.labels(column)
    unknown = [value_key(label) not in BINARY_CODES for label in labels]
    return np.array([*unknown, False])[codes]  # A missing value has the code -1.


def _check_event_name(event: str) -> None:
    """Refuse or warn of a name that suggests that true means no event."""
    advice = "Pass a field that is true for an event, and call it 'event'."
    if is_cnsr(event):
        raise InputError(f"Field {event!r} of `y` is a censoring flag, in which 0 is the event.", advice)
    # scikit-survival's GBSG2 data call their event indicator "cens".
    if suggests_no_event(event) and name_words(event) != "cens":
        finding = f"Field {event!r} of `y` is read as true for an event, but its name suggests the opposite."
        Diagnostic("event-coding", finding, advice).warn()
