"""Small backbones of a user's own, and a cohort of pictures for them to learn from."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pandas as pd
from PIL import Image


class Shallow(nn.Module):
    width: int = 4
    gain: float = 1.0

    @nn.compact
    def __call__(self, x):
        return jnp.tanh(self.gain * nn.Dense(self.width)(x))


class TinyConv(nn.Module):
    gain: float = 4.0

    @nn.compact
    def __call__(self, images):
        maps = nn.Conv(4, (4, 4), strides=4, kernel_init=nn.initializers.normal(0.25))(images - 0.5)
        return jnp.tanh(self.gain * maps.mean(axis=(1, 2)))


def picture_cohort(folder, rows=80):
    """PNG files whose brightness sets the hazard. `age` is noise, and times are whole days, with ties."""
    random = np.random.default_rng(0)
    brightness = random.uniform(-1, 1, rows)
    paths = [str(folder / f"{row}.png") for row in range(rows)]
    for path, level in zip(paths, brightness, strict=True):
        Image.fromarray(random.normal(128 + 80 * level, 8, (16, 16)).clip(0, 255).astype(np.uint8)).save(path)
    time = np.ceil(20 * random.weibull(3, rows) * np.exp(-brightness))
    event = random.random(rows) < 0.85
    return pd.DataFrame({"scan": paths, "age": random.normal(60, 9, rows), "time": time, "event": event})
