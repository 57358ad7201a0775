"""The 3-D ResNet: its convolutions against XLA's own, and what padding and masked rows must not change."""

import jax
import numpy as np
import pytest

import qsurv_jax as qs
from qsurv_jax.networks.resnet3d import convolve_cells, convolve_slices

NETWORK = qs.networks.ResNet3D(widths=(4, 4))


@pytest.mark.parametrize(
    ("convolve", "size", "stride", "padding"),
    [(convolve_slices, 3, 1, (1, 1)), (convolve_cells, 2, 2, (0, 1))],
)
def test_convolutions_are_xlas(convolve, size, stride, padding):
    random = np.random.default_rng(0)
    x = random.standard_normal((2, 3, 7, 9, 2), np.float32)
    kernel = random.standard_normal((size, size, size, 2, 3), np.float32)
    layout = ("NDHWC", "DHWIO", "NDHWC")
    native = jax.lax.conv_general_dilated(x, kernel, [stride] * 3, [padding] * 3, dimension_numbers=layout)
    np.testing.assert_allclose(jax.jit(convolve)(x, kernel), native, atol=1e-4)


@pytest.fixture(scope="module")
def volumes():
    brightness = np.float32([1, 0.2, 0.6, 0.4]).reshape(4, 1, 1, 1, 1)
    return brightness * np.random.default_rng(0).random((4, 7, 8, 10, 1), np.float32)


@pytest.fixture(scope="module")
def variables(volumes):
    """Values at which units fire even in empty space, unless they are held at zero."""
    random = np.random.default_rng(1)

    def draw(path, leaf):
        centre = {"bias": 3, "scale": 2, "var": 2}.get(path[-1].key, 0)
        return (centre + random.uniform(-1, 1, leaf.shape)).astype(np.float32)

    return jax.tree.map_with_path(draw, jax.eval_shape(NETWORK.init, jax.random.key(0), volumes))


def test_padding_changes_no_feature(variables, volumes):
    padded = np.pad(volumes, [(0, 0), (0, 9), (0, 3), (0, 14), (0, 0)])
    features = jax.jit(NETWORK.apply)(variables, volumes)
    assert np.ptp(features, axis=0).max() > 0.01
    np.testing.assert_allclose(jax.jit(NETWORK.apply)(variables, padded), features, atol=1e-4)


def test_devices_share_the_statistics_of_real_rows(variables, volumes):
    def train(x, mask=None, axis_name=None):
        return NETWORK.apply(
            variables, x, train=True, mask=mask, axis_name=axis_name, mutable=["batch_stats"]
        )

    features, statistics = jax.jit(train)(volumes[:3])
    mask = np.arange(4) < 3
    spoilt = np.where(mask[:, None, None, None, None], volumes, np.nan).reshape(2, 2, *volumes.shape[1:])
    spread = jax.jit(jax.vmap(lambda x, real: train(x, real, "devices"), axis_name="devices"))
    found, shared = spread(spoilt, mask.reshape(2, 2))
    np.testing.assert_allclose(found.reshape(4, -1)[:3], features, atol=2e-3)
    jax.tree.map(lambda one, two: np.testing.assert_allclose(two[1], one, atol=1e-4), statistics, shared)


def test_volumes_need_an_axis_of_channels():
    with pytest.raises(qs.InputError, match="slices, rows, columns, channels"):
        NETWORK.init(jax.random.key(0), np.zeros((2, 8, 8, 8)))
