"""Write linear_cox.json: simulated inputs, and what scikit-survival and lifelines make of them.

Run it in an environment that has both. lifelines uses Efron's rule for ties, so its cases have none.
"""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

ROWS = 60


def draw(seed):
    random = np.random.default_rng(seed)
    x = np.column_stack([random.normal(size=ROWS), random.integers(2, size=ROWS), random.normal(60, 9, ROWS)])
    time = random.exponential(np.exp(-(x - [0, 0, 60]) @ [0.8, -0.6, 0.04])) + 0.01
    return random, x.round(2), time.round(5), (random.random(ROWS) < 0.7).astype(int)


def tied(seed, ridge):
    _, x, time, event = draw(seed)
    time = np.ceil(3 * time)
    model = CoxPHSurvivalAnalysis(alpha=ridge * x.var(axis=0), ties="breslow", tol=1e-14)
    model.fit(x, Surv.from_arrays(event, time))
    times = np.unique(time)
    return {
        "x": x,
        "outcome": {"time": time, "event": event},
        "ridge": ridge,
        "coefficients": model.coef_,
        "times": times,
        "first_row": model.predict_cumulative_hazard_function(x[:1])[0](times),
    }


def untied(seed, late, weighted):
    random, x, time, event = draw(seed)
    assert len(set(time)) == ROWS
    entry = (time * random.uniform(0, 0.9, ROWS) * (random.random(ROWS) < late)).round(6)
    weight = random.uniform(0.3, 3, ROWS).round(2) if weighted else np.ones(ROWS)
    outcome = {"time": time, "event": event, "entry": entry, "weight": weight}
    frame = pd.DataFrame(x, columns=list("abc")).assign(**outcome)
    options = {"precision": 1e-12, "r_precision": 0, "step_size": 1.0}
    shared = {"event_col": "event", "weights_col": "weight", "fit_options": options}
    if late:
        model = CoxTimeVaryingFitter().fit(frame, start_col="entry", stop_col="time", **shared)
    else:
        model = CoxPHFitter().fit(frame.drop(columns="entry"), duration_col="time", robust=True, **shared)
    case = {"x": x, "outcome": outcome, "ridge": 0, "coefficients": model.params_.to_numpy()}
    if late and weighted:  # this fitter's baseline leaves the weights out of its risk sets
        return case
    baseline = model.baseline_cumulative_hazard_.iloc[:, 0]
    first_row = baseline.to_numpy() * model.predict_partial_hazard(frame[:1]).item()
    return {**case, "times": baseline.index.to_numpy(), "first_row": first_row}


if __name__ == "__main__":
    values = {
        "versions": {name: version(name) for name in ("scikit-survival", "lifelines")},
        "ties": tied(0, ridge=0),
        "ties and ridge": tied(1, ridge=5),
        "entry": untied(2, late=0.7, weighted=False),
        "weights": untied(3, late=0, weighted=True),
        "entry and weights": untied(4, late=0.7, weighted=True),
    }
    lines = [
        f"{json.dumps(key)}: {json.dumps(case, default=np.ndarray.tolist)}" for key, case in values.items()
    ]
    Path(__file__).with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
