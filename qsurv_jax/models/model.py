"""`Model`: a `Fitted`, with what it takes to read a table and to answer in NumPy."""

import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike as JaxArrayLike
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, check_choice, whole_number
from qsurv_jax._base.storage import has_bundle
from qsurv_jax._jax.forks import refuse_forked_worker
from qsurv_jax.core.blocks import Block, block_pieces, blocks
from qsurv_jax.core.fitted import Fitted, as_encoded, check_can_sample, embeddings, standard_draws, unstacked
from qsurv_jax.core.method import Method
from qsurv_jax.core.piecewise import CURVES, TINY, PiecewiseHazard
from qsurv_jax.core.quadrature import LogHazard
from qsurv_jax.core.time_transform import TimeTransform
from qsurv_jax.io.encoding.cohort import as_frame
from qsurv_jax.io.inputs.keywords import Reader
from qsurv_jax.methods import Anchored
from qsurv_jax.models import recalibration, reference_saving, saving, sown
from qsurv_jax.models.frailty import Frailty
from qsurv_jax.models.intervals import Question, confidence_limits
from qsurv_jax.models.predictor import Predictor, cause_number, entry_allowed_for, gather
from qsurv_jax.models.private import event_count, is_private
from qsurv_jax.models.private_fitted import private_model
from qsurv_jax.models.reference_model import Reference
from qsurv_jax.networks.backbones import Backbone
from qsurv_jax.training.arguments import seed_of
from qsurv_jax.training.own_code import OwnCode
from qsurv_jax.training.settings import Settings


@dataclass(frozen=True, eq=False, repr=False)
class Model(Predictor):
    """What `fit` and `load` return. An ensemble's hazard is the mean of its members' hazards.

    Attributes:
        settings: Those of the fit, after the preset was applied.
        fitted: The model as a pytree, whose curves are pure functions of what `encode` gives. They are
            those of a new cluster, if there is a frailty.
    """

    settings: Settings
    fitted: Fitted
    half_samples: tuple[Fitted, ...] = ()
    code: OwnCode = field(default_factory=OwnCode)
    frailty: Frailty | None = None

    def __repr__(self) -> str:
        return (
            f"<Model {self.settings.method}: {len(self.fitted.members)} member(s), "
            f"{len(self.features)} covariate(s), "
            f"{len(self.outcome):,} rows, {event_count(self.outcome):,} events>"
        )

    def piecewise(self, frame: pd.DataFrame) -> Iterator[PiecewiseHazard]:
        knots = self.fitted.states["knots"][0]
        pieces = block_pieces(self._on_device, self._blocks(frame))
        if self.frailty is not None:
            pieces = self.frailty.conditional(pieces, self.schema.cluster_codes(frame), self.schema.kind)
        for mass, tilt in pieces:
            yield PiecewiseHazard(knots, mass, tilt)

    def linear_predictor(self, frame: pd.DataFrame, cause: Hashable = None) -> Floats:
        """A risk score that needs no stratum or cluster: the log cumulative hazard at the median event time.

        It is that of the average stratum and of a new cluster. Under proportional hazards it is Cox's linear
        predictor, plus a constant. A private model knows no median, and takes half its `max_time`.

        Returns:
            An array (rows,).
        """
        outcome = self.outcome
        median = self.max_time / 2 if is_private(self) else np.median(outcome.time[outcome.event > 0])
        ungrouped = replace(self, schema=self.schema.without_groups(), frailty=None)
        with entry_allowed_for():
            hazard = ungrouped.cumulative_hazard(frame, median or self.max_time, cause=cause)
        return np.log(np.maximum(hazard[:, 0], TINY))

    def recalibrate(self, frame: pd.DataFrame, *, slope: bool = False, **keywords: Any) -> Self:
        """This model with its baseline hazard, or that and its slope, refitted to the rows of a new site.

        For each cause, the new log hazard is `m(t) + g(t) + b (log h(t | x) - m(t))`, where `m` is the mean
        log hazard of the new rows, `g` a smooth curve, and `b` the calibration slope or else one.

        Args:
            frame: The site's rows, with outcomes. If all are of one stratum that is new, the result is for
                that stratum alone. Any frailty is dropped, and follow-up is censored at `max_time`.
            slope: Whether to refit the slope too.
            keywords: Those of `fit` that say how the outcome is read, where that differs at the new site.

        Returns:
            A new model, whose `recalibration` and `summary()` say how far they moved.

        References:
            van Houwelingen (2000), Validation, calibration, revision and combination of prognostic survival
            models, Statistics in Medicine 19.
        """
        return recalibration.recalibrated(self, as_frame(frame), keywords, fits_slope=slope)

    # Facts of the fit.

    @property
    def method(self) -> Method:
        """The method that was trained, with its settings."""
        return self.fitted.architecture.method

    @property
    def method_given(self) -> bool:
        """Whether the method came as an object, and not by its name."""
        return self.code.method_given

    @property
    def is_anchored(self) -> bool:
        """Whether the network is blended with a penalised Cox model."""
        return isinstance(self.method, Anchored) and self.fitted.anchor is not None

    @property
    def time_transform(self) -> TimeTransform:
        """The transform of scaled time on which the hazard was integrated in training."""
        return TimeTransform.of(unstacked(self.fitted.states, 1)[0])

    @property
    def history(self) -> pd.DataFrame:
        """The `training_loss` and `validation_loss` of each `member` and `epoch`; `best` is the one kept."""
        tables = []
        for member, history in enumerate(self.fitted.history):
            training, validation = history.losses[1:].astype(float).T
            epoch = np.arange(1, len(training) + 1)
            columns = {
                "member": member,
                "epoch": epoch,
                "training_loss": training,
                "validation_loss": validation,
            }
            tables.append(pd.DataFrame(columns).assign(best=epoch == history.best_epoch))
        return pd.concat(tables, ignore_index=True)

    # Embeddings and draws.

    def embed(self, frame: pd.DataFrame) -> NDArray[np.float32]:
        """What the backbone makes of each row: the features from which the head gives the hazard.

        Returns:
            An array (rows, members * width), with the members' embeddings side by side.
        """
        refuse_forked_worker()
        frame = as_frame(frame)
        if not len(frame):
            return np.asarray(self.fitted.embed(self.encode(frame)))
        program = self.fitted.architecture.program(embeddings)
        variables = self._on_device.variables
        return np.concatenate(
            [np.asarray(program(variables, block))[:rows] for block, rows in self._blocks(frame)]
        )

    def attention(self, frame: pd.DataFrame, bag: Hashable = None) -> list[NDArray[np.float32]]:
        """The weight that the networks give each instance of each row's bag, averaged over the members.

        It shows where they look, and not which way an instance moves the risk, nor how far the model follows
        the networks and not the anchor.

        Args:
            bag: The column, if the model has several of bags.

        Returns:
            For each row a vector, in the order of its instances, that sums to one; empty if it has no bag.
        """
        return sown.attention(self.schema, self._on_device, as_frame(frame), bag)

    def intermediates(self, frame: pd.DataFrame) -> dict[str, NDArray[np.float32]]:
        """What a backbone of your own sows in Flax's collection `intermediates`, for each row.

        Returns:
            An array (members, rows, ...) for each value that has a first axis of rows, by its path within the
            backbone. An axis of instances is padded with zeros to the longest.
        """
        return sown.intermediates(self.schema, self._on_device, as_frame(frame))

    def sample(self, key: int | Array, frame: pd.DataFrame) -> Floats | tuple[Floats, np.ndarray]:
        """An event time for each row, drawn from its predicted distribution with no censoring.

        Args:
            key: A seed, or a JAX random key. The draws are those of `fitted.sample`.

        Returns:
            The times, (rows,); or with competing risks the pair (times, causes), labelled as in `causes`.
            Times past `max_time` follow the last hazard. If that is zero they are infinite, and have no
            cause.
        """
        check_can_sample(self.schema.kind)
        refuse_forked_worker()
        if isinstance(key, Integral):
            key = jax.random.key(whole_number("key", key, 0, 2**32 - 1))
        seed_of(key)  # It refuses anything else.
        frame = as_frame(frame)
        self._warn_if_before_entry(0)
        exponential, uniform = (
            np.asarray(each, float) for each in standard_draws(jnp.asarray(key), len(frame))
        )
        time, cause = gather(
            self, frame, lambda hazard, rows: np.stack(hazard.sample(exponential[rows], uniform[rows])), 2
        ).T
        if self.schema.kind.causes == 1:
            return time * self.max_time
        labels = pd.Series([None, *self.causes], dtype=object).iloc[cause.astype(int)]
        return time * self.max_time, labels.infer_objects().to_numpy()

    # The model as a pure function.

    @property
    def params(self) -> dict[str, PyTree]:
        """What `apply` is differentiable in: each member's weights, in `"networks"`, and any `"anchor"`'s."""
        return jax.tree.map(jnp.array, self.fitted.params)

    @property
    def encoded_names(self) -> list[str]:
        """What each column of the encoded covariates is."""
        of_inputs = [] if self.schema.inputs is None else self.schema.inputs.feature_names
        of_table = [name for column in self.schema.encoder.columns for name in column.input_names]
        strata = self.schema.strata.labels if self.schema.strata else range(self.schema.averaged_strata)
        return [*of_inputs, *of_table, *(f"stratum {label}" for label in strata)]

    def encode(self, frame: pd.DataFrame) -> PyTree:
        """The `x` that `fitted` and `apply` take.

        Returns:
            A matrix of encoded covariates, with a row for each of the frame's. A model with an `image` or
            `inputs` column gives that column's arrays, read into memory; and the pair `(arrays, matrix)` if
            it has covariates too. Declared vectors, and the means of bags, are the matrix's first columns.
            The arrays of declared inputs are `{name: {"values": ..., "present": ...}}`, with bags padded.
        """
        x, inputs = self.schema.encode(as_frame(frame))
        return x if inputs is None else as_encoded((inputs.column.load(inputs.keys), x))

    def apply(
        self,
        params: PyTree,
        x: PyTree,
        times: JaxArrayLike,
        curve: str = "survival",
        *,
        given: JaxArrayLike | None = None,
        cause: Hashable = None,
    ) -> Array:
        """A curve as a pure function, for `jit`, `grad`, `vmap` and `jax.export`.

        Args:
            params: `model.params`, or others of that structure.
            x: From `encode`; or one row of it, with no axis of rows.
            times: In the data's own unit: a number, (times,) for all rows, or (rows, times).
            curve: `survival`, `hazard`, `cumulative_hazard` or `incidence`. Static under `jit`.
            given: One time or one a row. The curve is then conditional on no event up to it.
            cause: With competing risks, the one whose hazard or incidence to give. Static under `jit`.

        Returns:
            What the method called `curve` returns: (rows, times), or (rows, causes, times) for every cause's
            incidence. A traced time that is negative gives NaN.

        >>> import qsurv_jax as qs
        >>> cohort = qs.simulate("weibull", 300)
        >>> model = qs.fit(cohort, epochs=5, progress=False)
        >>> risk = lambda x: 1 - model.apply(model.params, x, 5.0).sum()
        >>> jax.grad(risk)(model.encode(cohort[:1])).shape
        (1, 1)
        """
        return self.fitted.with_params(params).curve(
            curve, x, times, given=given, cause=cause_number(self, cause)
        )

    def with_params(self, params: PyTree) -> Self:
        """This model with other `params`, such as a loop of your own found through `apply`.

        Returns:
            A new model, which has no confidence intervals.
        """
        arrays = jax.tree.map(np.array, params)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(arrays)):
            raise InputError("`params` holds values that are NaN or infinite.")
        return replace(self, fitted=self.fitted.with_params(arrays), half_samples=())

    # Uncertainty.

    @property
    def members(self) -> tuple[Self, ...]:
        """Each member of the ensemble, as a model of its own, with no intervals."""
        return tuple(map(self._with_one_network, self.fitted.members))

    @property
    def has_intervals(self) -> bool:
        """Whether it was fitted with `intervals=True`, which `interval` needs."""
        return bool(self.half_samples)

    @cached_property
    def halves(self) -> tuple[Self, ...]:
        """The models of the half-samples that `interval` rests on; empty if it has none."""
        return tuple(map(self._with_one_network, self.half_samples))

    def interval(
        self,
        frame: pd.DataFrame,
        times: ArrayLike,
        curve: str = "survival",
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        given: ArrayLike | None = None,
        cause: Hashable = None,
        path: bool = False,
    ) -> tuple[Floats, Floats]:
        """Confidence limits for each row's curve, from a model that was fitted with `intervals=True`.

        They are for the true curve of subjects with these covariates, not for one subject's own time.

        Args:
            times: For `rmst` these are horizons, and for `quantile` probabilities.
            curve: `survival`, `hazard`, `cumulative_hazard`, `incidence`, `mean_count`, `rmst` or `quantile`.
            level: The chance that the interval holds the truth.
            simultaneous: Whether that is the chance for all of `times` at once, in each row and cause.
            given, cause: As for the curve itself. With `incidence`, `cause` picks that one out.
            path: Whether to follow each subject's start/stop rows, as `along_path` does.

        Returns:
            `(lower, upper)`, each shaped like the curve, and with the estimate between them. A quantile's
            limit is infinity if it is not reached by `max_time`.

        >>> import qsurv_jax as qs
        >>> cohort = qs.simulate("weibull", 300)
        >>> model = qs.fit(cohort, intervals=True, epochs=5, progress=False)
        >>> lower, upper = model.interval(cohort[:2], [1, 5, 10])
        >>> lower.shape
        (2, 3)
        """
        if not self.has_intervals:
            raise InputError("This model has no intervals. Fit it with `intervals=True` / `--intervals`.")
        if self.frailty is not None and (self.schema.cluster_codes(as_frame(frame)) >= 0).any():
            Diagnostic(
                "narrow-intervals",
                "These limits take each known cluster's frailty as certain, and so are too narrow.",
                "Leave out the column of clusters for the limits of a new one.",
            ).warn()
        question = Question(curve, given, cause, path)
        return confidence_limits(self, self.halves, question, frame, times, level, simultaneous=simultaneous)

    def band(
        self, frame: pd.DataFrame, times: ArrayLike, curve: str = "survival", **keywords: Any
    ) -> tuple[Floats, Floats]:
        """The range of the members' curves. It is no confidence band, since they share their data.

        Args:
            curve: `survival`, `hazard`, `cumulative_hazard` or `incidence`.
            keywords: That curve's own, such as `given`.

        Returns:
            `(lowest, highest)`, each shaped like the curve.
        """
        check_choice("curve", curve, CURVES)
        members = self.members
        if len(members) < 2:
            raise InputError("A band needs several members. Fit with `ensemble=5` / `--ensemble 5`.")
        curves = (getattr(member, curve)(frame, times, **keywords) for member in members)
        lowest = highest = next(curves)
        for values in curves:
            lowest = np.minimum(lowest, values)
            highest = np.maximum(highest, values)
        return lowest, highest

    def save(self, path: str | os.PathLike[str], *, private: bool = False) -> None:
        """Write the model as one directory, atomically. It replaces only a model or an empty folder.

        Args:
            private: Whether to leave out the patients' data, for sharing: their outcomes, hashes, exact
                values and clusters, and the counts of rare levels. It serves the default model of a table.
        """
        saving.write_model(path, saving.Contents.of(private_model(self) if private else self))

    @property
    def _frailty_estimates(self) -> tuple[Floats, Floats] | None:
        return self.frailty

    def _blocks(self, frame: pd.DataFrame) -> Iterator[Block]:
        """The network's input for the frame's rows."""
        x, inputs = self.schema.encode(frame)
        if self.fitted.frozen is None:
            return blocks(x, inputs)
        return blocks(np.hstack([self.fitted.frozen.features(inputs, len(x)), x]))

    def _with_one_network(self, fitted: Fitted) -> Self:
        return replace(self, settings=replace(self.settings, ensemble=1), fitted=fitted, half_samples=())

    @cached_property
    def _on_device(self) -> Fitted:
        variables, states = jax.device_put((self.fitted.variables, self.fitted.states))
        return replace(self.fitted, variables=variables, states=states)


Saved = Model | Reference
"""What `load` may return."""


def load(
    path: str | os.PathLike[str],
    *,
    backbone: "Backbone | None" = None,
    reader: Reader | None = None,
    image_reader: Reader | None = None,
    method: Method | None = None,
    network: nn.Module | LogHazard | None = None,
    strict: bool = True,
) -> Saved:
    """Read a model that `save` wrote, of `fit` or of `fit_reference`, in this release or an earlier one.

    Args:
        path: The model's folder.
        backbone, reader, image_reader, method, network: Code is never stored, so a model that was made with
            any of the user's own needs it again.
        strict: Whether code that differs from the fit's is refused, or only warned of.

    Returns:
        The model, which predicts as it did when it was saved.
    """
    supplied = saving.Supplied(backbone, image_reader if reader is None else reader, method, network)
    if has_bundle(path, reference_saving.KIND):
        if given := [name for name, value in vars(supplied).items() if value is not None]:
            raise InputError(f"The model in {path} has no network. Load it without `{given[0]}=`.")
        return Reference(*reference_saving.read_reference(path))
    return Model(*saving.read_model(path, supplied, strict=strict))
