"""Other libraries' estimators, such as scikit-survival's, made to answer as this library's models do."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.piecewise import PiecewiseHazard
from qsurv_jax.io.encoding.cohort import Cohort
from qsurv_jax.io.inputs.choice import for_cohort
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import readable_inputs
from qsurv_jax.models.reference_curves import ROWS_PER_BLOCK
from qsurv_jax.models.reference_inputs import InputFeatures, ScaledFeatures
from qsurv_jax.models.schema import Schema
from qsurv_jax.stats.kaplan_meier import EMPTIED

ROUNDING = 1e-6
"""A survival curve may rise, or leave [0, 1], by this much."""


def is_estimator(value: object) -> bool:
    """Whether it has `fit` and `predict_survival_function`, or is a scikit-learn search over one that has."""
    inner = getattr(value, "estimator", None)
    predicts = any(hasattr(each, "predict_survival_function") for each in (value, inner))
    return predicts and hasattr(value, "fit") and not isinstance(value, type)


def cloned(estimator: object) -> Any:
    """An unfitted copy with the same parameters; a deep copy, if it is not of scikit-learn's kind."""
    from sklearn.base import clone  # It is slow to load.

    return clone(estimator, safe=False)


@dataclass(frozen=True, eq=False, repr=False)
class FittedEstimator(Predictor):
    """An estimator's survival curves, as steps: 1 before its first time, and flat after its last.

    Attributes:
        estimators: One for each cause, fitted with the other causes as censoring.
    """

    uses_jax: ClassVar[bool] = False

    estimators: Sequence[Any]
    _input_features: ScaledFeatures | None

    def encode(self, frame: pd.DataFrame) -> Floats:
        """The matrix that the estimators read for these rows."""
        return _design(frame, self.schema, self._input_features)

    def piecewise(self, frame: pd.DataFrame) -> Iterator[PiecewiseHazard]:
        x = self.encode(frame)
        return (self._hazard(x[start : start + ROWS_PER_BLOCK]) for start in range(0, len(x), ROWS_PER_BLOCK))

    def _hazard(self, x: Floats) -> PiecewiseHazard:
        event_times = np.unique(self.outcome.time[self.outcome.event > 0])
        curves = [_survival_steps(estimator, x, event_times) for estimator in self.estimators]
        times = np.unique(np.concatenate([own for own, _ in curves]))
        jumps = np.zeros((len(times), len(curves), len(x)))
        for cause, (own, survival) in enumerate(curves):
            cumulative = -np.log(np.minimum.accumulate(survival.clip(EMPTIED, 1), axis=1))
            jumps[np.searchsorted(times, own), cause] = np.diff(cumulative, axis=1, prepend=0).T
        return PiecewiseHazard(np.append(0, times / self.max_time), jumps, steps=True)


def fit_estimator(
    estimator: object, call: Mapping[str, Any], inputs: InputFeatures | None, seed: int
) -> FittedEstimator:
    """Fit clones of the estimator to the table that `call` describes, with the keywords of `fit`.

    They get the plain Cox model's encoding, and the outcome as an array with the fields `event` and `time`.
    A `random_state` that is None becomes the seed.
    """
    groups = [*(call.get("strata") or ()), *([] if call.get("frailty") is None else [call["frailty"]])]
    # It has neither strata nor frailties, so it gets their columns as categories.
    as_covariates = {
        name: list(dict.fromkeys([*call[name], *groups])) for name in ("features", "categorical") if groups
    }
    cohort = Cohort.from_keywords(for_cohort({**call, **as_covariates, "strata": None, "frailty": None}))
    columns = cohort.columns
    for name in ("bounds", "recurrent", "entry"):
        if getattr(columns, name) not in (None, False):
            raise InputError(f"An estimator's outcome is an event and a time, which cannot hold `{name}`.")
    frame = cohort.frames[0]
    outcome = cohort.follow_up
    column = readable_inputs(cohort) if inputs is None else inputs.column
    schema = Schema(columns, cohort.fit_encoder("standard"), column, cohort.reading)
    features = None if inputs is None else ScaledFeatures.fit(inputs, frame)
    x = _design(frame, schema, features)
    weights = None if columns.weight is None else outcome.weight
    fitted = [
        _fit_clone(estimator, x.copy(), _structured(outcome, cause), weights, seed)
        for cause in range(1, cohort.causes + 1)
    ]
    return FittedEstimator(schema, outcome, float(outcome.time.max()), fitted, features)


def _design(frame: pd.DataFrame, schema: Schema, features: ScaledFeatures | None) -> Floats:
    """The encoded rows, less one indicator of each categorical column, so that no columns are collinear."""
    columns = schema.encoder.columns
    starts = np.cumsum([schema.feature_count, *(column.width for column in columns)])[:-1]
    is_categorical = np.array([column.kind == "categorical" for column in columns], bool)
    x = np.delete(schema.matrix(frame), starts[is_categorical], axis=1)
    return (x if features is None else np.hstack([features(frame), x])).astype(float)


def _structured(outcome: Outcome, cause: int) -> np.ndarray:
    y = np.empty(len(outcome), [("event", bool), ("time", float)])
    y["event"] = outcome.event == cause
    y["time"] = outcome.time
    return y


def _fit_clone(estimator: object, x: Floats, y: np.ndarray, weights: Floats | None, seed: int) -> Any:
    clone = cloned(estimator)
    if hasattr(clone, "get_params") and hasattr(clone, "set_params"):
        unset = [name for name, value in clone.get_params().items() if value is None]
        clone.set_params(**{name: seed for name in unset if name.endswith("random_state")})
    if weights is None:
        clone.fit(x, y)
    else:
        parameters = signature(clone.fit).parameters.values()
        if not any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in parameters):
            raise InputError(f"The rows have weights, but {type(clone).__name__} takes no `sample_weight`.")
        clone.fit(x, y, sample_weight=weights)
    return clone if hasattr(clone, "predict_survival_function") else clone.best_estimator_


def _survival_steps(estimator: Any, x: Floats, event_times: Floats) -> tuple[Floats, Floats]:
    """The times at which the estimator's curves step, and their values from then on, as (rows, times)."""
    name = f"{type(estimator).__name__}.predict_survival_function"
    curves = estimator.predict_survival_function(x.copy())
    if isinstance(curves, pd.DataFrame):
        times = curves.index.to_numpy(float)
        survival = curves.to_numpy(float).T
    elif all(map(callable, curves)) or all(hasattr(curve, "x") for curve in curves):
        grids = {id(each): each for each in (getattr(curve, "x", event_times) for curve in curves)}
        times = np.unique(np.concatenate(list(grids.values()))).astype(float)
        survival = np.array([_values_at(curve, times) for curve in curves], float)
    elif hasattr(estimator, "unique_times_"):
        times = np.asarray(estimator.unique_times_, float)
        survival = np.asarray(curves, float)
    else:
        raise InputError(f"{name} must give a function for each row, or an array on `unique_times_`.")

    if survival.shape != (len(x), len(times)) or (np.diff(times) <= 0).any() or times[0] < 0:
        raise InputError(f"{name} must give a curve for each of {len(x)} rows, at rising times from zero on.")
    steps = np.diff(survival, axis=1, prepend=1, append=0)
    if not (steps <= ROUNDING).all():
        raise InputError(f"{name} gave a curve that is missing, rises, or is not between 0 and 1.")
    return times, survival


def _values_at(curve: Any, times: Floats) -> Floats:
    """A curve's values. A step function is not called outside its own times, where it may refuse."""
    if not hasattr(curve, "x"):
        return np.asarray(curve(times))
    if hasattr(curve, "y"):
        values = getattr(curve, "a", 1) * np.asarray(curve.y) + getattr(curve, "b", 0)
    else:
        values = curve(curve.x)
    return np.append(1, values)[np.searchsorted(curve.x, times, "right")]
