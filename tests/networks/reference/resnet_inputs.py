"""Seeded weights and images in PyTorch's names and layouts, shared by the tests and the reference script."""

import numpy as np


def shapes():
    """The shape of each weight and statistic of torchvision's ResNet-18, without the classifier."""
    layers = [("conv1", "bn1", (64, 3, 7, 7))]
    inputs = 64
    for layer, width in enumerate((64, 128, 256, 512), start=1):
        for block in (f"layer{layer}.0", f"layer{layer}.1"):
            layers.append((f"{block}.conv1", f"{block}.bn1", (width, inputs, 3, 3)))
            layers.append((f"{block}.conv2", f"{block}.bn2", (width, width, 3, 3)))
            if inputs != width:
                layers.append((f"{block}.downsample.0", f"{block}.downsample.1", (width, inputs, 1, 1)))
            inputs = width
    result = {}
    for convolution, norm, shape in layers:
        result[f"{convolution}.weight"] = shape
        result |= {f"{norm}.{leaf}": shape[:1] for leaf in ("weight", "bias", "running_mean", "running_var")}
    return result


def weights():
    rng = np.random.default_rng(0)
    result = {}
    for name, shape in shapes().items():
        values = rng.random(shape, dtype=np.float32) - 0.5
        if len(shape) == 4:
            values *= np.sqrt(24 / np.prod(shape[1:]))
        elif name.endswith(("weight", "running_var")):
            values += 1
        result[name] = values
    return result


def colour_images():
    """Odd and unequal sides, to meet every case of the padding."""
    return np.random.default_rng(1).random((2, 3, 37, 70), dtype=np.float32)


def grey_images():
    """With some seeds a rectifier's input is within rounding of zero, and the gradient jumps by 1% there."""
    return np.random.default_rng(3).random((4, 1, 40, 40), dtype=np.float32)
