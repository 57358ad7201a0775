"""What a release stored opens, whole, in every later one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qsurv_jax as qs
from qsurv_jax import saving
from tests.cohorts import fit
from tests.saved.make import RESUMED, answers, frame

HERE = Path(__file__).parent
EXPECTED = {path.parent: json.loads(path.read_text()) for path in sorted(HERE.glob("format-*/expected.json"))}
MODELS = [folder / name for folder, models in EXPECTED.items() for name in models]


def test_the_current_format_has_a_model_of_each_method():
    assert set(qs.methods.METHODS) <= set(EXPECTED[HERE / f"format-{saving.VERSION}"])


@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_stored_model_answers_as_it_did(path):
    found = answers(qs.load(path))
    for name, values in EXPECTED[path.parent][path.name].items():
        np.testing.assert_allclose(found[name], values, rtol=1e-3, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("folder", EXPECTED, ids=lambda folder: folder.name)
def test_a_stored_checkpoint_resumes(folder, tmp_path):
    copy = shutil.copytree(folder / "checkpoint", tmp_path / "checkpoint")
    model = fit(frame(), **RESUMED, checkpoint=copy)
    assert model.history.validation_loss.tolist() == EXPECTED[folder]["qsurv"]["validation_loss"]
