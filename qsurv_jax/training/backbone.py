"""A backbone that starts from given weights, and one that stays frozen."""

import os
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import flax.linen as nn
import jax
import numpy as np
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Mask
from qsurv_jax._jax.programs import Program
from qsurv_jax.core.blocks import Inputs
from qsurv_jax.networks import ResNet18, load_resnet18
from qsurv_jax.networks.backbones import backbone_only, checked_weights
from qsurv_jax.networks.initialisation import Variables, initial_variables
from qsurv_jax.networks.pretrained import load_frozen_resnet18
from qsurv_jax.networks.resnet import EarlyResNet18

Features = NDArray[np.float32]
Pretrained = str | os.PathLike[str] | None
MAX_SMALL_SIDE = 64
"""Images up to this size get the features of an early stage of a pretrained ResNet."""


def starting_variables(
    backbone: nn.Module | None,
    weights: Variables,
    pretrained: Pretrained,
    inputs: Inputs | None,
    width: int,
    *,
    frozen: bool,
) -> Variables:
    """The backbone's given variables, checked, under the names by which the whole network holds them."""
    if inputs is None:
        if backbone is not None:
            weights = checked_weights(weights, backbone, np.zeros((2, width), np.float32), whole=frozen)
        return {name: {"backbone": part} for name, part in weights.items()}
    if inputs.branch is not None:
        return _starting_branches(inputs, weights, pretrained)
    if pretrained is not None:
        weights = load_resnet18(pretrained, inputs.zeros(0).shape[-1])
    elif weights:
        weights = checked_weights(weights, backbone or ResNet18(), inputs.zeros(2), whole=False)
    return {name: {"backbone": {"images": part}} for name, part in weights.items()}


def _starting_branches(inputs: Inputs, weights: Variables, pretrained: Pretrained) -> Variables:
    """The variables of declared inputs' branches. `pretrained` is for the image's, which is the first."""
    example = inputs.zeros(2)
    if pretrained is not None:
        channels = example[inputs.branch.names[0]]["values"].shape[-1]
        weights = {name: {"branches_0": part} for name, part in load_resnet18(pretrained, channels).items()}
    elif weights:
        weights = checked_weights(weights, inputs.branch, example, whole=False)
    return {name: {"backbone": {"images": part}} for name, part in weights.items()}


@partial(
    jax.tree_util.register_dataclass, data_fields=["variables", "centre", "scale"], meta_fields=["module"]
)
@dataclass(frozen=True, eq=False)
class FrozenBackbone:
    """A backbone that is not trained. Each row is embedded once, and its features join the covariates.

    Attributes:
        variables: The module's, under `"backbone"`.
        centre, scale: What standardises the features.
    """

    module: nn.Module
    variables: Variables
    centre: Features | float = 0.0
    scale: Features | float = 1.0

    @classmethod
    def of(cls, module: nn.Module | None, weights: Variables, inputs: Inputs, seed: int) -> Self:
        """The module, by default ResNet-18, with these weights or else with random ones."""
        module = module or ResNet18()
        if weights:
            weights = checked_weights(weights, module, inputs.zeros(2), whole=True)
            return cls(module, _as_backbone(weights))
        drawn = initial_variables(backbone_only(module), np.uint32(seed % 2**32), inputs.zeros(2))
        return cls(module, jax.device_get(drawn))

    @classmethod
    def pretrained(cls, source: str | os.PathLike[str], images: Inputs, *, early: bool) -> Self:
        """A pretrained ResNet-18. With `early`, small images get the features of an early stage."""
        _, side, _, channels = images.zeros(0).shape
        module = EarlyResNet18() if early and side <= MAX_SMALL_SIDE else ResNet18()
        return cls(module, _as_backbone(load_frozen_resnet18(source, channels)))

    def __call__(self, batch: PyTree) -> Array:
        """The standardised features of a batch, as a pure function."""
        return (_embed(self.module, self.variables, batch) - self.centre) / self.scale

    def features(self, inputs: Inputs, rows: int) -> Features:
        """The standardised features of all the rows, read a block at a time."""
        variables = jax.device_put(self.variables)
        parts = [np.asarray(self._program(variables, block), np.float32) for block, _ in inputs.blocks()]
        return (np.concatenate(parts)[:rows] - self.centre) / self.scale

    def standardised(self, inputs: Inputs, training: Mask) -> tuple[Self, Features]:
        """This backbone standardised on the `training` rows, and every row's features."""
        features = self.features(inputs, len(training))
        centre = features[training].mean(axis=0)
        scale = features[training].std(axis=0)
        # A floor, so that a unit that hardly fired in training cannot explode on a new row.
        scale = np.maximum(scale, 0.1 * scale.mean() or 1).astype(np.float32)
        return replace(self, centre=centre, scale=scale), (features - centre) / scale

    def to_arrays(self) -> dict[str, PyTree]:
        """What a saved model holds of it."""
        stage = {"early": np.array(True)} if isinstance(self.module, EarlyResNet18) else {}
        return stage | {"variables": self.variables, "centre": self.centre, "scale": self.scale}

    @classmethod
    def from_arrays(cls, arrays: dict[str, PyTree], module: nn.Module | None) -> Self:
        """Undo `to_arrays`, given the user's module if it was theirs."""
        module = EarlyResNet18() if "early" in arrays else module or ResNet18()
        return cls(module, arrays.get("variables", {}), arrays["centre"], arrays["scale"])

    @cached_property
    def _program(self) -> Program:
        return Program(_embed, (self.module,))


def _as_backbone(weights: Variables) -> Variables:
    return {name: {"backbone": part} for name, part in weights.items()}


def _embed(module: nn.Module, variables: Variables, batch: PyTree) -> PyTree:
    return backbone_only(module).apply(variables, batch)
