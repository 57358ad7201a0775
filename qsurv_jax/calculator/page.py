"""`write_calculator`, and the making of its page."""

import base64
import datetime
import hashlib
import os
from collections.abc import Mapping
from importlib import metadata, resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup
from numpy.typing import ArrayLike

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError
from qsurv_jax._base.files import atomic_path
from qsurv_jax.calculator import export, form, statements
from qsurv_jax.calculator.support import Served, refusal
from qsurv_jax.calculator.times import Times
from qsurv_jax.models.model import Model
from qsurv_jax.models.private_fitted import private_model
from qsurv_jax.report.formatting import TimeUnit

MAX_BYTES = 2_000_000


def write_calculator(
    model: Served,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    outcome: str | Mapping[Any, str] | None = None,
    labels: Mapping[Any, str] | None = None,
    units: Mapping[Any, str] | None = None,
    levels: Mapping[Any, Mapping[Any, str]] | None = None,
    time_unit: str | None = None,
    times: ArrayLike | None = None,
    intended_use: str | None = None,
    cohort: str | None = None,
    validation: str | Mapping[str, object] | pd.DataFrame | None = None,
) -> None:
    """Write one HTML page on which a clinician enters a patient and reads their risk.

    The page works offline, makes no request, and holds no patient's data. It serves Cox models and the
    default model of a table, and equals them to 1e-4 at the round times that it states.

    Args:
        model: From `fit`, `fit_reference` or `load`. It may be private.
        path: The file to write.
        title: The page's heading.
        outcome: What follows "risk of", such as "death"; with causes, that for each cause.
        labels, units: Each field's label, and its unit, by column.
        levels: By column, the text to show for each category, as in `{"smoker": {0: "No", 1: "Yes"}}`.
        time_unit: What times are counted in; by default what the column's name says.
        times: Up to six at which to give the risk, the main one first; by default three or four round ones.
        intended_use: For whom and for what the model is meant. Without it, the page says not to use it.
        cohort: Who was studied, where and when. The numbers of rows and events are added.
        validation: Text; or figures by their labels; or a table of held-out rows, which are then scored.

    >>> import tempfile
    >>> import qsurv_jax as qs
    >>> model = qs.fit_reference(qs.simulate("weibull", 300))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     qs.write_calculator(model, f"{folder}/risk.html", outcome="death", labels={"x": "Dose"})
    """
    page = calculator_html(
        model,
        title=title,
        outcome=outcome,
        labels=labels,
        units=units,
        levels=levels,
        time_unit=time_unit,
        times=times,
        intended_use=intended_use,
        cohort=cohort,
        validation=validation,
    )
    with atomic_path(path) as draft:
        draft.write_bytes(page.encode("utf-8"))


def calculator_html(model: Served, **author: Any) -> str:
    """The page that `write_calculator` writes, given its keywords."""
    if reason := refusal(model):
        raise InputError(reason, code="no-calculator")
    for name in ("title", "intended_use", "cohort"):
        if not isinstance(author.get(name), str | None):
            raise InputError(f"`{name}` must be text; got {author[name]!r}.")
    times = Times.of(
        model, author.get("times"), TimeUnit.of(model.schema.columns, given=author.get("time_unit"))
    )
    has_any = model.method != "fine-gray"
    outcomes = form.outcomes(model, author.get("outcome"), has_any=has_any)

    # From here on, only the validation figures come from the model that knows its patients.
    shared, numbers, script = _exported(model, times)
    data = times.data() | {
        "fields": form.fields(shared.schema, author.get("labels"), author.get("units"), author.get("levels")),
        "columns": list(map(export.column_data, shared.schema.encoder.columns)),
        "outcomes": outcomes,
        "hasAny": has_any,
        "stratumEnds": [] if isinstance(shared, Model) else (shared.baseline.ends * shared.max_time).tolist(),
        "model": numbers,
    }
    page = _render(
        script,
        data=data,
        title=author.get("title") or "Risk calculator",
        intended_use=author.get("intended_use"),
        cohort=author.get("cohort"),
        fitted_on=statements.fitted_on(shared, times),
        validation=statements.validation(author.get("validation"), model, times, outcomes),
        method=statements.method(shared, has_limits=shared.has_intervals),
        grid=statements.grid(times),
        has_limits=shared.has_intervals,
        main_time=int(np.count_nonzero(times.shown < times.shown[0])),
    )
    if len(page) > MAX_BYTES:
        finding = f"The calculator takes {len(page) / 1e6:.1f} MB, and may be slow on a phone."
        Diagnostic("large-calculator", finding, "Fit fewer strata or covariates, or no intervals.").warn()
    return page


def _exported(model: Served, times: Times) -> tuple[Served, export.Data, str]:
    """The private model, its numbers, and the name of the script that predicts from them."""
    if isinstance(model, Model):
        anchored = private_model(model, times.shown)
        return anchored, export.anchored_data(anchored, times.grid), "anchored.js"
    cox = model.private(times.shown)
    return cox, export.cox_data(cox, times.grid), "cox.js"


def _render(model_script: str, **values: object) -> str:
    """The page. Its policy lets the browser run its own script and styles, and nothing else."""
    script = "\n".join(
        ['"use strict";', *map(_static, ("encoder.js", model_script, "figures.js", "page.js"))]
    )
    style, print_style = _static("page.css"), _static("print.css")
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; img-src data:; "
        f"style-src {_digest(style)} {_digest(print_style)}; base-uri 'none'; form-action 'none'"
    )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.from_string(_static("page.html.jinja")).render(
        script=Markup(script),
        style=Markup(style),
        print_style=Markup(print_style),
        policy=Markup(policy),
        date=datetime.date.today().isoformat(),
        version=_version(),
        **values,
    )
    return page.encode("utf-8", errors="replace").decode()


def _static(name: str) -> str:
    return resources.files("qsurv_jax.calculator").joinpath("static", name).read_text("utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _version() -> str:
    try:
        return metadata.version("qsurv-jax")
    except metadata.PackageNotFoundError:
        return "(not installed)"
