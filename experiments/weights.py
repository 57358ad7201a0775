"""The weights from which an imaging study's ResNet-18 starts."""

from pathlib import Path
from typing import NamedTuple, Self

from qsurv_jax.benchmarking.identity import file_digest

WEIGHTS_HELP = "ResNet-18's first weights: imagenet, random, or a torchvision or timm safetensors file"


class Weights(NamedTuple):
    """The value of `fit`'s keyword, what identifies it in a cell, and its name in a report."""

    pretrained: str | None
    digest: str
    words: str

    @classmethod
    def named(cls, option: str) -> Self:
        if option == "random":
            return cls(None, "", "random weights")
        if option == "imagenet":
            return cls(option, option, "ImageNet's weights")
        return cls(option, file_digest(Path(option).expanduser()), "the given weights")
