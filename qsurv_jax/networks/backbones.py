"""A user's backbone, in Linen or NNX: accepting it, and giving it weights.

NNX is slow to import, so it is imported only where an NNX module is at hand.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.networks.initialisation import Variables, lasting_variables
from qsurv_jax.networks.layers import LOSSES, Mode, accepted_keywords, training_flags
from qsurv_jax.networks.network import Network

if TYPE_CHECKING:
    from flax import nnx

Backbone: TypeAlias = "nn.Module | nnx.Module"
NNX_COLLECTIONS = ("params", "random", "state")
"""An NNX module's parameters, its random state, and all else. Each step seeds the random state afresh."""
LOSS_NAME = re.compile(r"(?<![a-z])(loss(es)?|penalt(y|ies)|regulari[sz]\w+|kl)(?![a-z])")


def as_linen(
    backbone: object, weights: PyTree = None, *, keep_wrapper: bool = False
) -> tuple[nn.Module | None, Variables]:
    """The Linen module to train, and the variables that it starts from.

    Args:
        backbone: What the user gave as `backbone`, which is checked here; or None.
        weights: What the user gave as its weights, if anything.
        keep_wrapper: Whether `nnx.bridge.to_linen`'s module stays as it is, as in the first release's files.

    Returns:
        The module, or None with no backbone; and the variables, which are empty if they are to be drawn.
    """
    if backbone is None:
        return None, _linen_variables(weights)
    if isinstance(backbone, nn.Module) and (keep_wrapper or not is_nnx(backbone)):
        _check_hashable(backbone)
        return backbone, _linen_variables(weights)
    module = _nnx_module(backbone)
    return FromNNX.of(module), _nnx_variables(module, weights)


def is_nnx(backbone: object) -> bool:
    """Whether it is an NNX module, or Flax's Linen wrapper of one."""
    return any(kind.__module__.startswith("flax.nnx") for kind in type(backbone).__mro__)


def _linen_variables(weights: PyTree) -> Variables:
    """The weights as NumPy arrays in Flax's collections. A tree with no `params` is taken to be them."""
    if weights is None:
        return {}
    if not isinstance(weights, Mapping):
        raise InputError(
            f"`init` must be a fitted model, or the backbone's variables; got a {type(weights).__name__}."
        )
    variables = weights if "params" in weights else {"params": weights}
    flat = traverse_util.flatten_dict(nn.unbox(dict(variables)))
    return traverse_util.unflatten_dict({path: np.asarray(leaf) for path, leaf in flat.items()})


def _check_hashable(backbone: nn.Module) -> None:
    try:
        hash(backbone)
    except TypeError:
        raise InputError(
            f"`backbone` has a field that can change, so {type(backbone).__name__} cannot be compiled. Use "
            "tuples for lists, and frozen dataclasses or `flax.core.FrozenDict` for configs."
        ) from None


def backbone_only(backbone: nn.Module) -> Network:
    """A network whose output is the backbone's, and whose variables are under `"backbone"`."""
    return Network(backbone, _IdentityHead())


class _IdentityHead(nn.Module):
    def __call__(self, embedding: Array) -> Array:
        return embedding


def variable_shapes(backbone: nn.Module, example: PyTree) -> Variables:
    """The shapes of the backbone's variables. One that does not give a vector a row is refused."""
    network = backbone_only(backbone)
    output, variables = jax.eval_shape(network.init_with_output, jax.random.key(0), example)
    rows = len(jax.tree.leaves(example)[0])
    if getattr(output, "ndim", None) != 2 or len(output) != rows:
        raise InputError(
            f"`backbone` must return one array of shape (rows, width), but for {rows} rows it returned "
            f"{jax.tree.map(np.shape, output)}. Pool or flatten the other axes."
        )
    return {name: part["backbone"] for name, part in lasting_variables(network, variables, example).items()}


def sown_losses(backbone: nn.Module, example: PyTree) -> list[str]:
    """The paths of the values that the backbone sows under the name of a loss, but not among `LOSSES`."""
    network = backbone_only(backbone)
    mask = np.ones(len(jax.tree.leaves(example)[0]), bool)

    def written(key: Array) -> Variables:
        return dict(network.init(key, example, train=True, dropout=0.0, mask=mask, mutable=True))

    paths: list[tuple[str, ...]] = []
    with suppress(Exception):  # It may need an axis of devices. Any other error is for training to raise.
        paths = list(traverse_util.flatten_dict(jax.eval_shape(written, jax.random.key(0))))
    names = ["/".join([first, *rest]) for first, _, *rest in paths if first not in ("params", LOSSES)]
    return [name for name in names if LOSS_NAME.search(name)]


def takes_dropout(backbone: nn.Module) -> bool:
    """Whether the module, or the NNX module that it stands for, has an argument `dropout`."""
    module = backbone.skeleton.abstract() if isinstance(backbone, FromNNX) else backbone
    return "dropout" in accepted_keywords(module.__call__, {"dropout": None})


def checked_weights(weights: Variables, backbone: nn.Module, example: PyTree, *, whole: bool) -> Variables:
    """The weights, less any records of a call that came with them. Those of another backbone are refused.

    Args:
        whole: Whether all its variables are needed. Otherwise statistics may be left to start afresh.
    """
    wanted = traverse_util.flatten_dict(variable_shapes(backbone, example), sep="/")
    if not weights:
        return {}
    kept = {
        path: value
        for path, value in traverse_util.flatten_dict(weights).items()
        if path[0] in ("params", "batch_stats") or "/".join(path) in wanted
    }
    given = {"/".join(path): value for path, value in kept.items()}
    needed = [name for name in wanted if whole or name.startswith("params/")]
    problems = [f"{name} is missing" for name in needed if name not in given]
    for name, value in given.items():
        if name not in wanted:
            problems.append(f"{name} is not among its variables")
        elif np.shape(value) != wanted[name].shape:
            problems.append(f"{name} has shape {np.shape(value)}, not {wanted[name].shape}")
    if problems:
        raise InputError(f"The weights in `init` do not fit the backbone: {first_few(problems, 3)}.")
    return traverse_util.unflatten_dict(kept)


def outline(backbone: object) -> str | None:
    """A backbone's class and fields as text. A saved model holds it, to say what loading needs."""
    if not isinstance(backbone, nn.Module):
        return None if backbone is None else f"{type(backbone).__name__}(...)"

    def text(value: object) -> str:
        if isinstance(value, nn.Module):
            return str(outline(value))
        if isinstance(value, list | tuple):
            return f"({', '.join(map(text, value))})"
        plain = isinstance(value, int | float | str | None)
        return repr(value) if plain else getattr(value, "__name__", "...")

    names = [each.name for each in fields(backbone) if each.name not in ("parent", "name")]
    settings = ", ".join(f"{name}={text(getattr(backbone, name))}" for name in names)
    return f"{type(backbone).__name__}({settings})"


# NNX modules


class Leaf(NamedTuple):
    """One array of an NNX module, without its value."""

    collection: str
    name: str
    array: jax.ShapeDtypeStruct


@dataclass(frozen=True)
class Skeleton:
    """An NNX module without its values. Equal skeletons share a compiled program."""

    graph: "nnx.GraphDef[nnx.Module]" = field(hash=False)
    structure: PyTreeDef = field(hash=False)
    leaves: tuple[Leaf, ...]

    def abstract(self) -> "nnx.Module":
        """The module, with shapes for its values."""
        from flax import nnx

        return nnx.merge(self.graph, *self.structure.unflatten([leaf.array for leaf in self.leaves]))


class FromNNX(nn.Module):
    """An NNX module as a Linen one, so that one training loop serves both.

    Its variables are initialised to zero. `as_linen` gives the NNX module's values beside it.
    """

    skeleton: Skeleton

    @classmethod
    def of(cls, module: "nnx.Module") -> Self:
        """The Linen form of this module."""
        graph, states = _split(module)
        leaves = tuple(
            Leaf(collection, name, jax.ShapeDtypeStruct(jnp.shape(value), jnp.result_type(value)))
            for collection, name, value in _named_arrays(module)
        )
        return cls(Skeleton(graph, jax.tree.structure(states), leaves))

    @nn.compact
    def __call__(
        self,
        x: PyTree,
        train: bool = False,
        dropout: ArrayLike | None = None,
        mask: Array | None = None,
        axis_name: str | None = None,
    ) -> Array:
        from flax import nnx

        key = self.make_rng("dropout") if train else jax.random.key(0)
        values = [
            _random_state(jax.random.fold_in(key, index), array)
            if collection == "random"
            else jnp.asarray(self.variable(collection, name, jnp.zeros, array.shape, array.dtype).value)
            for index, (collection, name, array) in enumerate(self.skeleton.leaves)
        ]
        module = nnx.merge(self.skeleton.graph, *self.skeleton.structure.unflatten(values), copy=True)
        _set_training(module, train)
        mode = Mode(train=train, dropout=dropout, mask=mask, axis_name=axis_name)
        streams = nnx.Rngs(jax.random.fold_in(key, len(values)))
        embedding = module(x, **accepted_keywords(module.__call__, mode, rngs=streams))
        self._store_state(module, train)
        return embedding

    @nn.nowrap
    def _store_state(self, module: "nnx.Module", train: bool) -> None:
        """Copy back what a training call changed, such as batch statistics. What any call added is sown."""
        for collection, name, value in _named_arrays(module):
            if collection != "state":
                continue
            if not self.has_variable(collection, name):
                is_loss = LOSSES in name.split(".")
                # NNX numbers the values that are sown under one name, which Linen's `sow` does again.
                path = re.sub(r"\.value\.\d+|\.\d+$", "", name).replace(".", "/")
                self.sow(LOSSES if is_loss else "intermediates", path, value)
            elif train:
                self.put_variable(collection, name, value)


def _nnx_module(backbone: object) -> "nnx.Module":
    """The backbone as a callable NNX module. Anything else is refused."""
    from flax import nnx

    # Left wrapped, its dropout and statistics would never switch between training and prediction.
    if isinstance(backbone, nnx.bridge.ToLinen):
        streams = {} if backbone.skip_rng else {"rngs": nnx.Rngs(0)}
        backbone = backbone.nnx_class(*backbone.args, **{**backbone.kwargs, **streams})
    if isinstance(backbone, nnx.Module) and callable(backbone):
        return backbone
    if isinstance(backbone, type):
        given = f"the class {backbone.__name__}"
    else:
        given = f"a {type(backbone).__module__}.{type(backbone).__name__}"
    raise InputError(
        f"`backbone` must be an instance of a Flax module, Linen or NNX, with a `__call__`; got {given}. "
        "Train any other model with `qs.quadrature_nll`, and hand it to `qs.from_weights`."
    )


def _nnx_variables(module: "nnx.Module", weights: PyTree) -> Variables:
    """The module's values, updated by any `weights`, as `FromNNX` names them."""
    from flax import nnx

    if weights is not None:
        module = nnx.clone(module)
        try:
            nnx.update(module, nnx.state(weights) if isinstance(weights, nnx.Module) else weights)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"`init` is not the state of a {type(module).__name__}: {error}") from None
    variables: Variables = {}
    for collection, name, value in _named_arrays(module):
        if collection != "random":
            variables.setdefault(collection, {})[name] = np.array(value, jnp.result_type(value))
    return variables


def _split(module: "nnx.Module") -> tuple["nnx.GraphDef[nnx.Module]", list[PyTree]]:
    """The module's graph, and a state for each of `NNX_COLLECTIONS`."""
    from flax import nnx

    graph, *states = nnx.split(module, nnx.Param, nnx.RngState, ...)
    return graph, states


def _named_arrays(module: "nnx.Module") -> Iterator[tuple[str, str, Array]]:
    """The collection, dotted name and value of each of the module's arrays."""
    _, states = _split(module)
    for collection, state in zip(NNX_COLLECTIONS, states, strict=True):
        for path, value in jax.tree.leaves_with_path(state):
            name = jax.tree_util.keystr(path, simple=True, separator=".").removesuffix(".value")
            yield collection, name, value


def _random_state(key: Array, array: jax.ShapeDtypeStruct) -> Array:
    """One array of a fresh random stream: new keys, or a count of zero."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.split(key, array.size).reshape(array.shape)
    return jnp.zeros(array.shape, array.dtype)


def _set_training(module: "nnx.Module", train: bool) -> None:
    """Set the training flag of every submodule, under whichever name it has."""
    from flax import nnx

    if train:
        module.train()
    else:
        module.eval()
    for _, submodule in nnx.iter_modules(module):
        for name, value in training_flags(train).items():
            if isinstance(vars(submodule).get(name), bool):
                setattr(submodule, name, value)
