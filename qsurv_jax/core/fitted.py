"""`Fitted`: a trained model as a pytree, whose curves are pure functions of arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree
from numpy.typing import NDArray

from qsurv_jax._base.arrays import as_times
from qsurv_jax._base.errors import InputError, check_choice, whole_number
from qsurv_jax._compat.methods import steps_of
from qsurv_jax._jax.forks import refuse_forked_worker
from qsurv_jax._jax.precision import full_precision
from qsurv_jax._jax.programs import Program, is_library_code
from qsurv_jax._jax.trees import same_structure
from qsurv_jax.core.method import AnyState, Method
from qsurv_jax.core.outcome_kinds import OutcomeKind
from qsurv_jax.core.piecewise import CURVES, Pieces, PiecewiseHazard
from qsurv_jax.core.recalibration import Recalibration

TIME_GRID = ("knots", "bend", "span")
"""The entries of a state that all the members of an ensemble share."""
MAX_MASS = 1e25
"""Keeps sums of hazards finite for covariates far outside the training range."""


class Network(Protocol):
    """A hashable network, as a Flax module is."""

    def apply(self, variables: PyTree, x: PyTree, /, *, embedding_only: bool = False) -> PyTree:
        """What the method reads, for a matrix of covariates or a pair (inputs, covariates)."""


class History(NamedTuple):
    """One member's (training, validation) loss at each epoch from 0, and the epoch that was kept."""

    losses: NDArray[np.float32]
    best_epoch: int


class RowShape(NamedTuple):
    """The shape of one row: the number of covariate columns, and the nesting and shapes of any inputs.

    An axis of length zero, as that of a bag's instances, may have any length.
    """

    width: int
    nesting: PyTreeDef | None = None
    shapes: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(cls, width: int, inputs: PyTree = None) -> Self:
        """The shape of the rows of a batch of `inputs`."""
        if inputs is None:
            return cls(width)
        leaves, nesting = jax.tree.flatten(inputs)
        return cls(width, nesting, tuple(leaf.shape[1:] for leaf in leaves))


@dataclass(frozen=True)
class Architecture:
    """What is static in a `Fitted`. Each has its own compiled functions, so a user's code is never stale."""

    network: Network
    method: Method
    kind: OutcomeKind
    row: RowShape

    @cached_property
    def mean_hazard(self) -> Callable[..., tuple[Array, Array]]:
        """`mean_hazard` of this network and method, under `jit`."""
        shared = is_library_code(self.network, self.method)
        jit: Callable[..., Callable[..., tuple[Array, Array]]] = _shared_jit if shared else _jit
        return jit(self.network, self.method)

    def program(self, function: Callable[..., PyTree], *fixed: object) -> Program:
        """`function(network, method, *fixed, ...)`, compiled for blocks of rows that are on the host."""
        programs = vars(self).setdefault("_programs", {})
        if (function, fixed) not in programs:
            programs[function, fixed] = Program(function, (self.network, self.method, *fixed), effort=1)
        return programs[function, fixed]

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        """A copy, or a pickle, has no compiled functions."""
        return type(self), (self.network, self.method, self.kind, self.row)


class Standardisation(NamedTuple):
    """What brings each covariate column to a mean of zero and a variance of one."""

    centre: PyTree
    scale: PyTree


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["variables", "states", "max_time", "anchor", "frozen", "standardisation"],
    meta_fields=["architecture"],
    drop_fields=["history"],
)
@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """A trained model as a pytree. `fit_arrays` returns one, and `Model.fitted` is one.

    It passes through `jit`, `vmap` and `grad` as an argument. Its gradient is a `Fitted` too, which is zero
    in all but the networks' parameters and the anchor's coefficients. The hazard of an ensemble is the mean
    of its members' hazards, and past `max_time` it stays at its last value.

    In every method, `x` is shaped as in training, or is one row of that with no axis of rows. `times` are in
    the data's own unit: a number, (times,) for all rows, or (rows, times). `given` is one time or one a row,
    and makes the curve conditional on no event up to it. `cause` counts from 1, and is static under `jit`. A
    traced time that is negative gives NaN.

    Attributes:
        variables, states: The networks' variables and the method's states, with a first axis of members.
        max_time: The largest time in training, by which times are scaled.
        architecture: The network, the method, the kind of outcome and the shape of a row.
        anchor: The anchor, if the method has one.
        frozen: A fixed backbone, whose features join the covariates, if there is one.
        standardisation: Of the covariates, if `x` was given unscaled.
        history: Each member's losses in training. It is not a leaf, and a transformation drops it.

    >>> import qsurv_jax as qs
    >>> cohort = qs.simulate("weibull", 300)
    >>> x = cohort[["x"]].to_numpy()
    >>> fitted = qs.fit_arrays(jax.random.key(0), x, qs.Outcome(cohort.time, cohort.event), epochs=5)
    >>> jax.jit(qs.Fitted.survival)(fitted, x[:2], jnp.array([1.0, 5.0, 10.0])).shape
    (2, 3)
    """

    variables: PyTree
    states: AnyState
    max_time: PyTree
    architecture: Architecture
    anchor: PyTree = None
    frozen: PyTree = None
    standardisation: Standardisation | None = None
    history: tuple[History, ...] = field(default=())

    def __repr__(self) -> str:
        return f"<Fitted {self.architecture.method!r}>"

    def survival(self, x: PyTree, times: ArrayLike, *, given: ArrayLike | None = None) -> Array:
        """The chance of no event by each time.

        Returns:
            An array (rows, times).
        """
        return self.curve("survival", x, times, given=given)

    def hazard(self, x: PyTree, times: ArrayLike, *, cause: int | None = None) -> Array:
        """Events per unit of time among those still at risk: of one cause, or by default of any.

        Returns:
            An array (rows, times).
        """
        return self.curve("hazard", x, times, cause=cause)

    def cumulative_hazard(
        self, x: PyTree, times: ArrayLike, *, given: ArrayLike | None = None, cause: int | None = None
    ) -> Array:
        """The integral of `hazard` up to each time.

        Returns:
            An array (rows, times).
        """
        return self.curve("cumulative_hazard", x, times, given=given, cause=cause)

    def incidence(self, x: PyTree, times: ArrayLike, *, given: ArrayLike | None = None) -> Array:
        """The chance of each cause by each time. With survival they sum to one.

        Returns:
            An array (rows, causes, times).
        """
        return self.curve("incidence", x, times, given=given)

    def curve(
        self,
        name: str,
        x: PyTree,
        times: ArrayLike,
        *,
        given: ArrayLike | None = None,
        cause: int | None = None,
    ) -> Array:
        """A curve by its name: one of the four above, or `mean_count` for recurrent events.

        Returns:
            What the method of that name returns. With `cause`, an incidence is that cause's alone.
        """
        kind = self.architecture.kind
        check_choice("curve", name, CURVES)
        kind.check_curve(name)
        if cause is not None:
            cause = whole_number("cause", cause, 1, kind.causes)
            if name == "survival":
                raise InputError(
                    "Survival is freedom from every cause. For one cause, ask for its `incidence`."
                )
        x, is_one_row = self._network_input(x)
        at, since = _checked_times(name, times, given, jax.tree.leaves(x)[0].shape[0])
        values = _curve(self._pieces(x), self.max_time, at, since, name, kind, cause)
        return values[0] if is_one_row else values

    def embed(self, x: PyTree) -> Array:
        """What the backbone makes of each row: the features from which the head gives the hazard.

        Returns:
            An array (rows, members * width), with the members' embeddings side by side.
        """
        x, is_one_row = self._network_input(x)
        values = embeddings(
            self.architecture.network, self.architecture.method, _trainable(self.variables), x
        )
        return values[0] if is_one_row else values

    def sample(self, key: Array, x: PyTree) -> Array | tuple[Array, Array]:
        """An event time for each row, drawn from its predicted distribution with no censoring.

        Returns:
            The times, (rows,); or with competing risks the pair (times, causes), with causes counted from 1.
            Times past `max_time` follow the last hazard, and are infinite if that is zero.
        """
        kind = self.architecture.kind
        check_can_sample(kind)
        x, is_one_row = self._network_input(x)
        draws = _sample(self._pieces(x), self.max_time, key)
        time, cause = (each[0] for each in draws) if is_one_row else draws
        return time if kind.causes == 1 else (time, cause)

    @property
    def members(self) -> tuple["Fitted", ...]:
        """Each network of the ensemble, as a `Fitted` of its own with the same anchor."""

        def member(index: int) -> "Fitted":
            own = slice(index, index + 1)
            variables, states = jax.tree.map(lambda leaf: leaf[own], (self.variables, self.states))
            return replace(self, variables=variables, states=states, history=self.history[own])

        return tuple(map(member, range(len(self.states["knots"]))))

    @property
    def params(self) -> dict[str, PyTree]:
        """The trainable leaves: each member's weights in `"networks"`, and any `"anchor"`'s."""
        networks = unstacked(self.variables.get("params", {}), len(self.states["knots"]))
        return {"networks": networks} | ({} if self.anchor is None else {"anchor": self.anchor.params})

    def with_params(self, params: PyTree) -> Self:
        """This model with other `params`, which may be traced.

        Returns:
            A new `Fitted`.
        """
        own = self.params
        if not same_structure(params, own) or jax.tree.map(np.shape, params) != jax.tree.map(np.shape, own):
            raise InputError("`params` must have the structure and the shapes of this model's `params`.")
        variables = {**self.variables, "params": stacked(params["networks"])}
        anchor = None if self.anchor is None else self.anchor.with_params(params["anchor"])
        return replace(self, variables=variables, anchor=anchor)

    @full_precision
    def _pieces(self, x: PyTree) -> tuple[Array, Array, Array]:
        """The knots, mass and tilt of the ensemble's hazard in scaled time."""
        anchor = None if self.anchor is None else self.anchor(covariates_of(x), jnp)
        states = jax.lax.stop_gradient(self.states)
        mass, tilt = self.architecture.mean_hazard(_trainable(self.variables), states, anchor, x)
        return states["knots"][0], mass, tilt

    def _network_input(self, x: PyTree) -> tuple[PyTree, bool]:
        """What the network reads, and whether `x` was one row with no axis of rows, as `vmap` passes it."""
        refuse_forked_worker()
        inputs, covariates, is_one_row = _split(x, self.architecture.row)
        if self.standardisation is not None:
            centre, scale = jax.lax.stop_gradient(self.standardisation)
            covariates = (covariates - centre) / scale
        if self.frozen is not None:
            return jnp.concatenate(
                [jax.lax.stop_gradient(self.frozen)(inputs), covariates], axis=1
            ), is_one_row
        return covariates if inputs is None else (inputs, covariates), is_one_row


@full_precision
def mean_hazard(
    network: Network, method: Method, variables: PyTree, states: AnyState, anchor: Array | None, x: PyTree
) -> tuple[Float[Array, "pieces causes n"], Float[Array, "pieces causes n"]]:
    """The mass and the tilt of the members' mean hazard, as `PiecewiseHazard` takes them."""
    count = len(states["knots"])
    # Taken from one member, all that follows from these is computed once.
    time_grid = {name: states[name][0] for name in TIME_GRID if name in states}

    @jax.jit  # So that asking for its shapes costs no second trace.
    def contribution(member: tuple[PyTree, AnyState]) -> tuple[Array, Array]:
        mass, tilt = steps_of(method).hazard(network.apply(member[0], x), {**member[1], **time_grid}, anchor)
        mass = jnp.minimum(mass, MAX_MASS) / count
        return mass, mass * jnp.nan_to_num(tilt)

    def add(sums: tuple[Array, Array], member: tuple[PyTree, AnyState]) -> tuple[tuple[Array, Array], None]:
        return jax.tree.map(jnp.add, sums, contribution(member)), None

    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), (variables, states))
    zeros = jax.tree.map(jnp.zeros_like, contribution.eval_shape(one))
    # On a CPU, convolutions are several times slower inside a loop.
    mass, tilted = jax.lax.scan(add, zeros, (variables, states), unroll=isinstance(x, tuple))[0]
    tilt = tilted / jnp.where(mass > 1e-18, mass, 1)
    pieces = Pieces(mass, jnp.clip(tilt, -1, 1))
    recalibration = Recalibration.of({name: values[0] for name, values in states.items()})
    mass, tilt = pieces if recalibration is None else recalibration.applied(pieces, time_grid["knots"])
    return mass.T, tilt.T


@full_precision
def embeddings(network: Network, method: Method, variables: PyTree, x: PyTree) -> Float[Array, "n width"]:
    """The members' embeddings, side by side."""
    if not jax.tree.leaves(variables):
        return network.apply(variables, x, embedding_only=True)
    by_member = jax.vmap(lambda own: network.apply(own, x, embedding_only=True), out_axes=1)(variables)
    return by_member.reshape(by_member.shape[0], by_member.shape[1] * by_member.shape[2])


@full_precision
def sown_values(network: Network, method: Method, variables: PyTree, x: PyTree) -> PyTree:
    """What the members sow in the collection `intermediates`, each array with a first axis of members."""

    def of_member(own: PyTree) -> PyTree:
        written = network.apply(own, x, embedding_only=True, mutable=["intermediates"])[1]  # type: ignore[call-arg]
        return written.get("intermediates", {})

    return jax.lax.map(of_member, variables)


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """One tree with a first axis of members: in NumPy if all the leaves are, and otherwise in JAX."""
    on_host = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))
    return jax.tree.map(lambda *leaves: (np if on_host else jnp).stack(leaves), *trees)


def unstacked(tree: PyTree, count: int) -> list[PyTree]:
    """Each member's part of a `stacked` tree."""
    return [jax.tree.map(lambda leaf, index=index: leaf[index, ...], tree) for index in range(count)]


def covariates_of(x: PyTree) -> PyTree:
    """The matrix in a network's input."""
    return x[1] if isinstance(x, tuple) else x


def as_encoded(x: PyTree) -> PyTree:
    """A network's input as users see it: a pair (inputs, covariates) only if there are both."""
    return x[0] if isinstance(x, tuple) and x[1].shape[-1] == 0 else x


def _jit(network: Network, method: Method) -> Callable[..., tuple[Array, Array]]:
    return jax.jit(partial(mean_hazard, network, method))


_shared_jit = lru_cache(maxsize=16)(_jit)


def _trainable(variables: PyTree) -> PyTree:
    """The variables, with no gradient in batch statistics and the like."""
    return {
        name: part if name == "params" else jax.lax.stop_gradient(part) for name, part in variables.items()
    }


@partial(jax.jit, static_argnames=("name", "kind", "cause"))
def _curve(
    pieces: tuple[Array, Array, Array],
    max_time: Array,
    times: Float[Array, "#n t"],
    given: Float[Array, "#n"] | None,
    name: str,
    kind: OutcomeKind,
    cause: int | None,
) -> Array:
    unit = jax.lax.stop_gradient(max_time)
    at = times.T / unit
    since = None if given is None else given[None] / unit
    values = PiecewiseHazard(*pieces, xp=jnp).curve(name, kind, at, since, cause)
    values = values / unit if name == "hazard" else values
    # A traced time cannot raise an error, so one that is not a time gives no number.
    valid = at >= 0 if since is None else (at >= 0) & (since >= 0)
    return jnp.where(valid if values.ndim == 2 else valid[:, None], values, jnp.nan).T


@jax.jit
def _sample(pieces: tuple[Array, Array, Array], max_time: Array, key: Array) -> tuple[Array, Array]:
    hazard = PiecewiseHazard(*pieces, xp=jnp)
    time, cause = hazard.sample(*standard_draws(key, len(hazard)))
    return time * jax.lax.stop_gradient(max_time), cause


def check_can_sample(kind: OutcomeKind) -> None:
    """Refuse to draw events that recur."""
    if kind.recurs:
        raise InputError(
            "`sample` does not apply to recurrent events: their rate does not say how they cluster in a "
            "subject."
        )


def standard_draws(key: Array, rows: int) -> tuple[Array, Array]:
    """The exponential and the uniform draws from which `PiecewiseHazard.sample` makes times and causes."""
    for_time, for_cause = jax.random.split(key)
    return jax.random.exponential(for_time, (rows,)), jax.random.uniform(for_cause, (rows,))


def _split(x: PyTree, row: RowShape) -> tuple[PyTree, Array, bool]:
    """The inputs or None, the covariates, and whether `x` lacked the axis of rows."""
    covariates = np.zeros((0, row.width))
    wanted = covariates
    if row.nesting is not None:
        wanted = as_encoded((row.nesting.unflatten(np.zeros((0, *each)) for each in row.shapes), covariates))
    shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(wanted)]
    leaves = jax.tree.leaves(x)
    is_encoded = same_structure(x, wanted) and all(hasattr(leaf, "dtype") for leaf in leaves)
    is_one_row = is_encoded and all(map(_fits, (leaf.shape for leaf in leaves), shapes))
    if not (is_one_row or (is_encoded and all(map(_fits, (leaf.shape[1:] for leaf in leaves), shapes)))):
        found = [leaf.shape for leaf in leaves] if is_encoded else f"a {type(x).__name__}"
        raise InputError(
            "`x` must be as `model.encode(frame)` gives it, or as it was given to `fit_arrays`, with rows "
            f"of shape {shapes}; got {found}."
        )
    x = jax.tree.map(lambda leaf: jnp.asarray(leaf[None] if is_one_row else leaf), x)
    if row.nesting is None:
        return None, x * 1.0, is_one_row
    if row.width:
        return x[0], x[1] * 1.0, is_one_row
    return x, jnp.zeros((jax.tree.leaves(x)[0].shape[0], 0), jnp.float32), is_one_row


def _fits(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Whether a row has the wanted shape, in which a first length of zero stands for any."""
    is_free = wanted[:1] == (0,) and len(shape) == len(wanted)
    return shape[1:] == wanted[1:] if is_free else shape == wanted


def _checked_times(
    curve: str, times: ArrayLike, given: ArrayLike | None, rows: int
) -> tuple[Float[Array, "#n t"], Float[Array, "#n"] | None]:
    def checked(name: str, values: ArrayLike) -> Array:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
            return jnp.asarray(values) * 1.0
        return jnp.asarray(as_times(name, np.ravel(values)).reshape(np.shape(values)))

    at = checked("times", times)
    if at.ndim > 2 or (at.ndim == 2 and at.shape[0] not in (1, rows)):
        raise InputError(
            f"`times` must be a number, a vector, or have a row for each of {rows}; got {at.shape}."
        )
    since = None if given is None else checked("given", given).ravel()
    if since is not None and (curve == "hazard" or since.shape[0] not in (1, rows)):
        raise InputError(f"`given` must be one time or one for each of {rows} rows, and not for the hazard.")
    return jnp.atleast_2d(at), since
