"""A fitted model as parameters and a pure function."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qsurv_jax as qs
from tests.saved.make import frame

SAVED = Path(__file__).parents[1] / "saved"
NAMES = [*qs.methods.METHODS, "baseline", "film", "extensions", "anchored"]
ROWS = frame()[:5]
TIMES = np.concatenate([[0, 400, 5], frame().time[:20], [frame().time.max()]])


def stored(name):
    return qs.load(SAVED / "format-2" / name)


@pytest.fixture(scope="module")
def model():
    """An anchored ensemble with competing risks."""
    return stored("anchored")


@pytest.mark.parametrize("name", NAMES)
def test_apply_equals_the_numpy_curves_and_has_finite_gradients(name):
    model = stored(name)
    curves = ("survival", "cumulative_hazard", "hazard", "incidence")

    @jax.jit
    def answers(params, x, times):
        values = [model.apply(params, x, times, curve) for curve in curves]
        return values, jax.grad(lambda *inputs: model.apply(*inputs).sum(), (0, 1, 2))(params, x, times)

    values, gradients = answers(model.params, model.encode(ROWS), TIMES)
    for curve, found in zip(curves, values, strict=True):
        assert_allclose(found, getattr(model, curve)(ROWS, TIMES), 1e-4, 1e-5, err_msg=curve)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    # The slope of survival in time is minus the density.
    assert_allclose(gradients[2], -(values[0] * values[2]).sum(axis=0), 1e-3, 1e-7)


def test_given_cause_and_a_time_for_each_row(model):
    x, given = model.encode(ROWS), np.linspace(0, 40, len(ROWS))
    for curve in ("survival", "incidence"):
        expected = getattr(model, curve)(ROWS, TIMES, given=given)
        assert_allclose(model.apply(model.params, x, TIMES, curve, given=given), expected, atol=1e-5)
    own = model.apply(model.params, x, given[:, None], "hazard", cause="death")
    assert_allclose(own[:, 0], np.diag(model.hazard(ROWS, given, cause="death")), 1e-4)


def test_vmap_over_rows_and_the_gradient_in_a_covariate(model):
    x, params = model.encode(ROWS), model.params
    slopes = jax.jit(jax.vmap(jax.grad(lambda row: model.apply(params, row, 40.0)[0])))(x)
    step = np.float32(0.01) * (np.array(model.encoded_names) == "age")
    rise = (model.apply(params, x + step, 40.0) - model.apply(params, x - step, 40.0))[:, 0] / 0.02
    assert np.abs(rise).min() > 1e-3
    assert_allclose(slopes @ step / 0.01, rise, rtol=0.1)


def test_changed_params_make_a_model_that_saves(model, tmp_path):
    params = jax.tree.map(lambda leaf: 1.2 * leaf, model.params)
    model.with_params(params).save(tmp_path)
    changed = qs.load(tmp_path).survival(ROWS, TIMES)
    assert np.abs(changed - model.survival(ROWS, TIMES)).max() > 0.01
    assert_allclose(model.apply(params, model.encode(ROWS), TIMES), changed, atol=1e-5)


def test_one_export_serves_any_batch_without_the_library(model, tmp_path):
    rows, times = jax.export.symbolic_shape("rows, times")
    x = model.encode(frame())
    shapes = jax.ShapeDtypeStruct((rows, x.shape[1]), x.dtype), jax.ShapeDtypeStruct((times,), x.dtype)
    function = jax.jit(lambda x, times: model.apply(model.params, x, times, "incidence"))
    exported = jax.export.export(function, platforms=("cpu", "cuda", "tpu"))(*shapes)
    (tmp_path / "model.bin").write_bytes(exported.serialize())
    np.savez(tmp_path / "case.npz", x=x, times=np.float32(TIMES), expected=model.incidence(frame(), TIMES))
    server = """
import sys; sys.modules["qsurv_jax"] = None
import jax, numpy as np
model, case = jax.export.deserialize(bytearray(open("model.bin", "rb").read())), np.load("case.npz")
for rows in (1, 80):
    found = model.call(case["x"][:rows], case["times"])
    np.testing.assert_allclose(found, case["expected"][:rows], atol=1e-4)
"""
    subprocess.run([sys.executable, "-c", server], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": ROWS}, "model.encode"),
        ({"x": np.zeros((5, 9))}, "model.encode"),
        ({"params": {}}, "structure"),
        ({"times": [-1]}, "not negative"),
        ({"times": np.ones((3, 2))}, "a row for each"),
        ({"curve": "survial"}, "survival"),
        ({"cause": "death"}, "incidence"),
        ({"curve": "hazard", "given": 1}, "given"),
    ],
)
def test_bad_arguments(model, change, message):
    with pytest.raises(qs.InputError, match=message):
        model.apply(**{"params": model.params, "x": model.encode(ROWS), "times": [1]} | change)


def test_a_traced_time_below_zero_gives_no_number(model):
    values = jax.jit(model.apply)(model.params, model.encode(ROWS), jnp.array([-1.0, 1.0]))
    assert np.isnan(values[:, 0]).all() and np.isfinite(values[:, 1]).all()
