"""What a model's networks sow for each row of a table: the attention over a bag, and a user's own values."""

from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from flax import traverse_util
from jaxtyping import PyTree
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError, check_choice, first_few
from qsurv_jax._jax.forks import refuse_forked_worker
from qsurv_jax.core.blocks import blocks
from qsurv_jax.core.fitted import Fitted, covariates_of, sown_values
from qsurv_jax.io.inputs.input_set import InputSet
from qsurv_jax.models.schema import Schema
from qsurv_jax.networks import Network

Sown = dict[str, NDArray[np.float32]]


def attention(
    schema: Schema, fitted: Fitted, frame: pd.DataFrame, bag: Hashable
) -> list[NDArray[np.float32]]:
    """Each row's attention weights, as `Model.attention` describes them."""
    parts = schema.inputs.parts if isinstance(schema.inputs, InputSet) else ()
    bags = [part.column for part in parts if part.kind == "bag"]
    if not bags:
        raise InputError("This model has no column of bags, and so no attention.", "See `qs.Bag`.")
    if bag is None and len(bags) > 1:
        raise InputError(f"The model has several bags: {first_few(list(map(repr, bags)))}.", "Name one.")
    bag = bags[0] if bag is None else bag
    check_choice("bag", bag, bags)

    weights = []
    for (inputs, _), values in _by_block(schema, fitted, frame):
        present = inputs[str(bag)]["present"]
        names = [f"attention to {bag}", *(["attention"] if len(bags) == 1 else [])]
        found = [value for path, value in values.items() if any(f"/{path}".endswith(f"/{n}") for n in names)]
        if len(found) != 1 or found[0].shape[2:] != present.shape[1:]:
            raise InputError(
                "The model's backbone does not sow one set of weights for this bag.",
                f'Call `self.sow("intermediates", "{names[-1]}", weights)`, with weights (rows, instances).',
            )
        weights += [row[has] for row, has in zip(found[0].mean(axis=0), present, strict=False)]
    return weights


def intermediates(schema: Schema, fitted: Fitted, frame: pd.DataFrame) -> Sown:
    """The sown values of all the rows, as `Model.intermediates` describes them."""
    parts = defaultdict(list)
    for _, values in _by_block(schema, fitted, frame):
        for path, value in values.items():
            parts[path].append(value)
    return {path: _joined(arrays) for path, arrays in parts.items()}


def _by_block(schema: Schema, fitted: Fitted, frame: pd.DataFrame) -> Iterator[tuple[PyTree, Sown]]:
    """Each block of the network's input, and the values that were sown for its real rows."""
    refuse_forked_worker()
    if fitted.frozen is not None or not isinstance(fitted.architecture.network, Network):
        raise InputError("Only a backbone that `fit` trained can show what it sows.")
    program = fitted.architecture.program(sown_values)
    for block, count in blocks(*schema.encode(frame)):
        sown = program(fitted.variables, block).get("backbone", {})
        values = {}
        for path, calls in traverse_util.flatten_dict(sown.get("images", sown), sep="/").items():
            calls = calls if isinstance(calls, tuple) else (calls,)  # Flax keeps a value for each call.
            for index, value in enumerate(calls):
                if np.shape(value)[1:2] == (len(covariates_of(block)),):
                    values[path if len(calls) == 1 else f"{path}/{index}"] = np.asarray(value)[:, :count]
        yield block, values


def _joined(arrays: list[NDArray[np.float32]]) -> NDArray[np.float32]:
    """The blocks' arrays, joined along their second axis, with any later axis padded to the longest."""
    longest = np.max([array.shape for array in arrays], axis=0)

    def padded(array: NDArray[np.float32]) -> NDArray[np.float32]:
        return np.pad(array, [(0, 0), (0, 0), *((0, extra) for extra in (longest - array.shape)[2:])])

    return np.concatenate(list(map(padded, arrays)), axis=1)
