"""The scikit-learn estimator."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from qsurv_jax import metrics
from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError
from qsurv_jax.data.encoding.cohort import as_frame
from qsurv_jax.data.encoding.outcomes import OutcomeColumns
from qsurv_jax.fitting.fits import fit
from qsurv_jax.fitting.targets import own_advice, read_target

Preset = Literal["preset"]


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """One row's curve, used like scikit-survival's `StepFunction`: call it with times, or plot `x` and `y`.

    It is the model's own at `x` and past the last of them. In between, the cumulative hazard is linear.
    """

    x: Floats
    _cumulative_hazard: Floats
    _last_hazard: float
    _survival: bool

    @property
    def y(self) -> Floats:
        return np.exp(-self._cumulative_hazard) if self._survival else self._cumulative_hazard

    @property
    def domain(self) -> tuple[float, float]:
        """The span of follow-up."""
        return 0.0, float(self.x[-1])

    def __call__(self, times: ArrayLike) -> Any:
        at = np.asarray(times, dtype=np.float64)
        if not np.all(np.isfinite(at) & (at >= 0)):
            raise InputError("`times` must be finite and not negative.")
        values = np.interp(at, np.append(0, self.x), np.append(0, self._cumulative_hazard))
        values = values + self._last_hazard * np.maximum(at - self.x[-1], 0)
        return np.exp(-values) if self._survival else values


@dataclass(kw_only=True, eq=False, repr=False)
class SurvivalEstimator(BaseEstimator):
    """`fit` as a scikit-learn estimator, for `Pipeline`, `GridSearchCV` and `cross_val_score`.

    `X` is an array or a DataFrame, which may hold categories and missing values. `y` is scikit-survival's
    structured array: the event indicator and the time, under any names.

    Args:
        method, preset, categorical, missing, take_bounds, progress: As in `fit`. An array's columns are
            named `x0`, `x1`, ...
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
    categorical: Any = ()
    missing: Any = None
    take_bounds: bool = False
    random_state: Any = 0
    progress: bool = False
    anchor: bool | Preset = "preset"
    scaling: str = "preset"
    bumps: int | Preset = "preset"
    hidden: tuple[int, ...] | Preset = "preset"
    activation: str = "preset"
    batch_norm: bool | Preset = "preset"
    skip: bool | Preset = "preset"
    conditioning: str = "preset"
    rank: int | Preset = "preset"
    cosines: int | Preset = "preset"
    time_width: int | Preset = "preset"
    time_activation: str = "preset"
    time_embedding: str = "preset"
    time_points: int | Preset | None = "preset"
    warp: bool | Preset = "preset"
    link: str = "preset"
    nodes: int | Preset = "preset"
    smoothness: float | Preset = "preset"
    shrinkage: float | Preset = "preset"
    baseline: bool | Preset = "preset"
    bins: int | Preset = "preset"
    components: int | Preset = "preset"
    epochs: int | Preset = "preset"
    batch_size: int | Preset = "preset"
    learning_rate: float | Preset = "preset"
    weight_decay: float | Preset = "preset"
    dropout: float | Preset = "preset"
    schedule: str = "preset"
    patience: int | Preset | None = "preset"
    averaging: float | Preset = "preset"
    ensemble: int | Preset = "preset"
    bfloat16: bool | Preset = "preset"

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. A row of `sample_weight` 2 counts as two rows."""
        outcome, columns = read_target(y, sample_weight)
        frame = self._frame(X, reset=True)
        check_consistent_length(frame, outcome)
        features = list(frame.columns)
        for role, name in columns.items():
            while columns[role] in frame.columns:  # A covariate may be called "time" or "weight" too.
                columns[role] += "_"
            frame = frame.assign(**{columns[role]: outcome[name].to_numpy()})
        keywords = {
            name: value
            for name, value in self.get_params(deep=False).items()
            if not (isinstance(value, str) and value == "preset")
        }
        seed = keywords.pop("random_state")
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        with own_advice():
            self.model_ = fit(frame, features=features, seed=seed, **(keywords | columns))
        self.unique_times_ = np.unique(self.model_.outcome.time)
        return self

    def predict(self, X: Any) -> Floats:
        """A risk score, higher for earlier events: the time expected to be lost by the end of follow-up."""
        frame = self._frame(X)
        with own_advice():
            return self.model_.max_time - self.model_.rmst(frame, self.model_.max_time)

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Harrell's concordance of `predict`. Tied scores count one half, and tied times make no pair."""
        outcome, columns = read_target(y, sample_weight)
        risk = self.predict(X)
        check_consistent_length(risk, outcome)
        # Capped at one, the censoring weights are all equal.
        with own_advice():
            return metrics.concordance(OutcomeColumns(**columns).read(outcome), risk, max_weight=1)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> NDArray[Any]:
        """A callable curve for each row; with `return_array`, an array (rows, `unique_times_`)."""
        return self._functions(X, return_array, survival=True)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> NDArray[Any]:
        """A callable curve for each row; with `return_array`, an array (rows, `unique_times_`)."""
        return self._functions(X, return_array, survival=False)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _functions(self, X: Any, return_array: bool, *, survival: bool) -> NDArray[Any]:
        frame = self._frame(X)
        with own_advice():
            values = self.model_.cumulative_hazard(frame, self.unique_times_)
        if return_array:
            return np.exp(-values) if survival else values
        beyond = self.model_.hazard(frame, 2 * self.model_.max_time)[:, 0]
        return np.array(
            [Curve(self.unique_times_, *row, survival) for row in zip(values, beyond, strict=True)]
        )

    def _frame(self, X: Any, *, reset: bool = False) -> pd.DataFrame:
        """A table's columns are matched by name, be it text or a number; an array's by position."""
        if not reset:
            check_is_fitted(self)
        if hasattr(X, "to_pandas"):
            X = as_frame(X, "X")
        is_table = isinstance(X, pd.DataFrame)
        by_name = is_table and not reset and self._matches_by_name(X.columns)
        frame = X if is_table else self._from_array(X, reset=reset)
        if reset:
            self._labels = list(X.columns) if is_table else None
            named = is_table and not _is_numbered(X.columns)
            self._names = list(X.columns) if named else [f"x{at}" for at in range(frame.shape[1])]
        if by_name:
            return frame.rename(columns=dict(zip(self._labels or (), self._names, strict=True)))
        # SHAP sets the names to None on its copy, to say that it will pass arrays in the fitted order.
        if reset or getattr(self, "feature_names_in_", ()) is not None or frame.shape[1] != len(self._names):
            validate_data(self, X, reset=reset, skip_check_array=True)
        return frame.set_axis(self._names, axis=1)

    def _matches_by_name(self, labels: pd.Index) -> bool:
        """The labels 0, 1, 2, ... are positions, as in `pd.DataFrame(array)`, unless the fit had them too."""
        return self._labels is not None and (not _is_numbered(labels) or set(self._labels) <= set(labels))

    def _from_array(self, X: Any, *, reset: bool) -> pd.DataFrame:
        if not reset and self._labels and getattr(X, "dtype", None) == np.dtype(object):
            # As SHAP passes the rows of a table that has categories.
            return pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False, estimator=self))
        values = check_array(X, accept_sparse="csr", ensure_all_finite="allow-nan", estimator=self)
        return pd.DataFrame(values.toarray() if sparse.issparse(values) else values)


def _is_numbered(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))
