"""A calculator in a real browser, and random patients on whom to compare it with Python."""

import json
import warnings

import numpy as np
import pandas as pd

import qsurv_jax as qs

ENTER = """text => {
    document.getElementById('all').open = true;
    return JSON.stringify(JSON.parse(text).map(patient => {
        for (const input of document.querySelectorAll('[data-column][data-scenario="0"]')) {
            const typed = patient[input.dataset.column];
            const option = [...(input.options ?? [])].find(each => each.text === typed);
            input.value = option ? option.value : typed;
        }
        document.querySelector('form').dispatchEvent(new Event('input'));
        return [...document.querySelectorAll('#all-risks td')].map(({dataset}) =>
            [dataset.time, dataset.outcome, dataset.risk, dataset.lower, dataset.upper].map(Number));
    }));
}"""


def random_patients(frame, columns, rows=25, seed=0, always_known=()):
    """Each column drawn on its own: from the table or evenly over its range, and a tenth of it unknown."""
    random = np.random.default_rng(seed)
    patients = {}
    for name in columns:
        known = frame[name].dropna()
        values = pd.Series(random.choice(known, rows))
        if known.nunique() > 20:
            values = values.mask(random.random(rows) < 0.3, random.uniform(known.min(), known.max(), rows))
        patients[name] = values.mask(random.random(rows) < (name not in always_known) / 10)
    return pd.DataFrame(patients)


def on_page(tab, patients):
    """The page's times, and its table as (risk and two limits, patients, outcomes, times)."""

    def typed(value):
        return "" if pd.isna(value) else value if isinstance(value, str) else repr(value).removesuffix(".0")

    records = patients.astype(object).map(typed).to_json(orient="records")
    cells = np.array(json.loads(tab.evaluate(ENTER, records)), float)
    times = np.unique(cells[0, :, 0])
    return times, cells[..., 2:].reshape(len(patients), len(times), -1, 3).transpose(3, 0, 2, 1)


def in_python(model, patients, times):
    """The same table, with NaN for limits if the model has none."""

    def answers(curve):
        estimate = getattr(model, curve)(patients, times)
        limits = model.interval(patients, times, curve) if model.has_intervals else [estimate * np.nan] * 2
        return np.stack([estimate, *limits])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qs.DataWarning)  # Of values that were never unknown in the fit.
        parts = [answers("incidence")] if model.causes else []
        if getattr(model, "method", None) != "fine-gray":
            parts.append(1 - answers("survival")[[0, 2, 1], :, None])
    return np.concatenate(parts, axis=2)
