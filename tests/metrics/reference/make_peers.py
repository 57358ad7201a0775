"""Write peers.json: simulated cohorts, and what other libraries make of them.

Run it where scikit-survival, pycox, SurvivalEVAL and lifelines are installed.
"""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from pycox.evaluation import EvalSurv, ipcw
from pycox.utils import idx_at_times
from sksurv import metrics, nonparametric
from sksurv.util import Surv
from SurvivalEVAL.evaluations.calibration.distributional.distribution_calibration import d_calibration

ROWS = 120
rng = np.random.default_rng(0)


def smooth():
    """No tied times, and Weibull curves that cross."""
    scale, shape = rng.uniform(0.5, 2, ROWS).round(2), rng.uniform(0.6, 2.5, ROWS).round(2)
    true, censored = scale * rng.weibull(shape), rng.uniform(0, 4, ROWS)
    time, event = np.minimum(true, censored).round(6), true <= censored
    assert len(set(time)) == ROWS
    times, exits = np.linspace(0.2, 2, 10), np.sort(time)

    def survival(at):
        return np.exp(-((at / scale[:, None]) ** shape[:, None]))

    y, risk = Surv.from_arrays(event, time), -scale.round(1)
    peer = EvalSurv(pd.DataFrame(survival(exits).T, exits), time, event.astype(int), censor_surv="km")
    curves = peer.surv.to_numpy(), peer.censor_surv.surv.to_numpy(), exits, peer.censor_surv.index_surv
    on_exits = exits[idx_at_times(exits, times, "post")] + 1e-9
    statistic, p_value, counts = d_calibration(np.exp(-((time / scale) ** shape)), event, 10)
    return {
        "time": time,
        "event": event.astype(int),
        "scale": scale,
        "shape": shape,
        "times": times,
        "sksurv_uno": [metrics.concordance_index_ipcw(y, y, risk, tau)[0] for tau in (1, 2)],
        "sksurv_harrell": metrics.concordance_index_censored(event, time, risk)[0],
        "sksurv_brier": metrics.brier_score(y, y, survival(times), times)[1],
        "sksurv_ibs": metrics.integrated_brier_score(y, y, survival(times), times),
        "sksurv_auc": metrics.cumulative_dynamic_auc(y, y, 1 - survival(times), times)[0],
        "pycox_antolini": peer.concordance_td("antolini"),
        "pycox_times": on_exits,
        "pycox_brier": ipcw.brier_score(on_exits, time, peer.events, *curves),
        "pycox_bll": ipcw.binomial_log_likelihood(on_exits, time, peer.events, *curves),
        "survivaleval_d": [p_value, statistic, *counts[::-1] / ROWS],
    }


def tied():
    """Whole-number times, with delayed entry, weights and two causes."""
    time, event = rng.integers(1, 13, ROWS), rng.integers(0, 3, ROWS)
    entry, weight = rng.integers(0, time) * (rng.random(ROWS) < 0.5), rng.integers(1, 4, ROWS)
    # lifelines jitters tied times in its Aalen-Johansen, so it gets distinct ones.
    untied, at = (time + rng.random(ROWS) / 2).round(6), np.arange(1, 13)
    km = KaplanMeierFitter().fit(time, event > 0, entry=entry, weights=weight)
    aj = AalenJohansenFitter(calculate_variance=False).fit(untied, event, 1, entry=entry, weights=weight)
    return {
        "time": time,
        "event": event,
        "entry": entry,
        "weight": weight,
        "untied": untied,
        "lifelines_km": km.predict(at).to_numpy(),
        "lifelines_aj": aj.cumulative_density_.iloc[:, 0].asof(at.astype(float)).to_numpy(),
        "sksurv_censoring": nonparametric.kaplan_meier_estimator(event > 0, time, reverse=True)[1],
        "sksurv_incidence": nonparametric.cumulative_incidence_competing_risks(event, time)[1][1:],
    }


if __name__ == "__main__":
    peers = ("scikit-survival", "pycox", "SurvivalEVAL", "lifelines")
    values = {"version": 1, "peers": {name: version(name) for name in peers}}
    values |= {"smooth": smooth(), "tied": tied()}
    text = json.dumps(values, default=lambda array: array.tolist())
    Path(__file__).with_name("peers.json").write_text(text + "\n")
