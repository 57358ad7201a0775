from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import qsurv_jax as qs
from data_prep.digits import Digits, true_survival
from experiments.digits import __main__ as study
from experiments.digits.models import DEFAULT, SHARED
from experiments.digits.scoring import scores

BLANK = Digits(np.zeros((2000, 1, 1, 1), np.float32), np.arange(2000) % 10)


@pytest.mark.parametrize("excess", [0, 0.25])
def test_a_hazard_that_is_too_high_by_a_constant_has_that_error(excess):
    model = SimpleNamespace(
        survival=lambda rows, times: true_survival(rows, times) * np.exp(-excess * times),
        cumulative_hazard=lambda rows, times: excess * times - np.log(true_survival(rows, times)),
    )
    at_risk, everywhere, survival, shape = scores(model, BLANK.trial(0)[1]).values()
    assert [at_risk, everywhere, shape] == pytest.approx([excess, excess, 1])
    assert (survival > 0) == (excess > 0)


def test_the_default_run_trains_every_model_alike_and_draws_it(tmp_path, monkeypatch):
    """ResNet-18 is slow and tested elsewhere, so Cox regression on the digit stands in for each fit."""
    calls, cox = [], qs.fit_reference(BLANK.trial(0)[0], features=["digit"])
    monkeypatch.setattr(qs, "fit", lambda frame, **keywords: calls.append(keywords) or cox)
    monkeypatch.setattr(study, "load_digits", lambda: BLANK)
    monkeypatch.setattr("experiments.sweep.study.start", lambda *_, **__: None)
    assert study.main(["--out", str(tmp_path)]) == 0

    on_pixels = [call for call in calls if "image" in call]
    alike = SHARED | {"pretrained": "imagenet", "features": [], "epochs": 6}
    assert len(on_pixels) == 6 and all(call.items() >= alike.items() for call in on_pixels)
    (folder,) = tmp_path.glob("digits/1seeds-*")
    assert len(pd.read_csv(folder / "scores.csv")) == len(DEFAULT)
    assert (folder / "hazard-clusters.png").exists()
