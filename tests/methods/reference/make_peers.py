"""Write peers.json: pycox's losses and scikit-survival's Breslow estimate on fixed inputs.

Run it in an environment with pycox and scikit-survival.
"""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from pycox.models import loss
from pycox.models.data import pair_rank_mat
from sksurv.linear_model.coxph import BreslowEstimator

ROWS, BINS = 16, 5

torch.set_default_dtype(torch.float64)

random = np.random.default_rng(0)
output = random.normal(size=(ROWS, BINS)).round(2)
last_bin, event = random.integers(BINS, size=ROWS), random.integers(2, size=ROWS)
phi, index, died = torch.tensor(output), torch.tensor(last_bin), torch.tensor(event, dtype=torch.float64)
pairs = torch.tensor(pair_rank_mat(last_bin, event), dtype=torch.float64)

score, time = random.normal(size=40).round(2), random.integers(1, 9, size=40) / 8
observed = random.random(40) < 0.7
baseline = BreslowEstimator().fit(score, observed, time).cum_baseline_hazard_

values = {
    "versions": {name: version(name) for name in ("pycox", "scikit-survival")},
    "output": output,
    "last_bin": last_bin,
    "event": event,
    "nnet": loss.nll_logistic_hazard(phi, index, died, reduction="none"),
    # pycox's alpha weighs the likelihood, and the paper's the ranking.
    "deephit": loss.DeepHitSingleLoss(alpha=0.8, sigma=0.1)(phi, index, died, pairs),
    "deephit_likelihood": loss.nll_pmf(phi, index, died, reduction="none", epsilon=0.0),
    "case_control": loss.cox_cc_loss_single_ctrl(phi[:, 0], phi[:, 1]),
    "breslow": {"score": score, "time": time, "event": observed, "at": baseline.x, "baseline": baseline.y},
}
lines = (f"{json.dumps(k)}: {json.dumps(v, default=lambda array: array.tolist())}" for k, v in values.items())
Path(__file__).with_name("peers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
