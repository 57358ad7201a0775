import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qsurv_jax as qs
from qsurv_jax.images import fit_square, image_batches, image_shape


def flat(level):
    return np.full((3, 3, 1), level)


def test_fit_square_pads_and_converts():
    red = np.tile([1.0, 0, 0], (8, 4, 1))
    assert_allclose(fit_square(red, 4, 1)[..., 0], np.tile([0, 0.299, 0.299, 0], (4, 1)), atol=1e-6)
    assert_allclose(fit_square(flat(0.5), 2, 3), np.full((2, 2, 3), 0.5))
    assert fit_square(np.ones((1, 100_000)), 8).sum() == pytest.approx(8)
    with pytest.raises(qs.InputError, match="4 channels"):
        fit_square(np.ones((2, 2, 4)), 2, 3)


def test_fit_square_does_not_alias():
    stripes = np.tile([0.0, 1.0], (90, 45))
    assert_allclose(fit_square(stripes, 10), 0.5, atol=0.03)


def test_batches_follow_the_plan_by_position():
    keys = pd.Series(np.linspace(0, 1, 10), index=range(10, 0, -1))
    plan = np.random.default_rng(0).integers(0, 10, (20, 4))
    batches = np.array(list(image_batches(flat, keys, plan, size=2, channels=3)))
    assert batches.shape == (20, 4, 2, 2, 3) and batches.dtype == np.float32
    assert_allclose(batches[..., 0, 0, 0], keys.to_numpy()[plan], atol=1e-6)
    assert list(image_batches(flat, keys, plan[:0], size=2, channels=1)) == []


def test_jitter_has_its_range_and_depends_on_the_seed_alone():
    def run(seed):
        plan, image = np.zeros_like(seed), np.array([[0.3, 0.5], [0.3, 0.5]])
        return np.array(
            list(image_batches(np.copy, [image], plan, size=2, channels=1, jitter=0.5, seed=seed))
        )

    seed = np.arange(400, dtype=np.uint32).reshape(20, 20)
    images = run(seed)
    assert_array_equal(run(seed.T[:3]), images.swapaxes(0, 1)[:3])
    brightness = images.mean(axis=(2, 3, 4)) / 0.4
    contrast = np.ptp(images, axis=(2, 3, 4)) / 0.2 / brightness
    for factor in (brightness, contrast):
        assert_allclose([factor.min(), factor.mean(), factor.max()], [0.5, 1, 1.5], atol=0.04)


def test_reading_stays_only_a_few_batches_ahead():
    seen = []

    def read(key):
        seen.append(key)
        return flat(0)

    batches = image_batches(read, range(10**9), np.arange(10_000).reshape(-1, 2), size=2, channels=1)
    next(batches)
    batches.close()
    assert 2 <= len(seen) <= 20


def test_errors_arrive_unchanged_at_their_batch():
    failure = OSError("disk")

    def read(key):
        if key == 1:
            raise failure
        return flat(0)

    batches = image_batches(read, [0, 1], [[0], [1]], size=2, channels=1)
    next(batches)
    with pytest.raises(OSError) as caught:
        next(batches)
    assert caught.value is failure and str(failure) == "disk" and not hasattr(failure, "__notes__")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plan": [[2]]}, "from 0 to 1"),
        ({"plan": [0]}, "shape"),
        ({"jitter": 0.5}, "seed"),
        ({"size": 0}, "size"),
        ({"plan": [[1]]}, "NaN"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(qs.InputError, match=message):
        list(image_batches(flat, [0, np.nan], **{"plan": [[0]], "size": 2, "channels": 1, **change}))


def test_image_shape_reads_a_bounded_sample():
    seen = []

    def read(key):
        seen.append(key)
        return np.zeros((20, 28, 3 if key > 900_000 else 1))

    assert image_shape(read, range(10**6)) == (28, 3)
    assert len(seen) == 32
    assert image_shape(read, [0], most=16) == (16, 1)
