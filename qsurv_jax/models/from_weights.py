"""Weights from the user's own training loop, made into a model."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Unpack, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, TrainingWarning, check_choice, first_few
from qsurv_jax._compat.methods import steps_of
from qsurv_jax.core.fitted import Architecture, Fitted, History, stacked
from qsurv_jax.core.method import AnyState, Method, arrays_of
from qsurv_jax.core.outcome import Outcome, scaled_outcome
from qsurv_jax.core.quadrature import LogHazard
from qsurv_jax.core.time_transform import TimeTransform
from qsurv_jax.core.training_data import TrainingData
from qsurv_jax.io.encoding.cohort import Cohort, fingerprints
from qsurv_jax.io.encoding.keywords import TableCall, TableKeywords
from qsurv_jax.io.inputs.column import InputColumn
from qsurv_jax.io.inputs.keywords import Reader
from qsurv_jax.methods import QSurv
from qsurv_jax.models.model import Model
from qsurv_jax.models.schema import ColumnInputs, Schema
from qsurv_jax.networks.own_network import OwnHazard, own_network
from qsurv_jax.training.architecture import method_for, settings_of
from qsurv_jax.training.descriptions import describe
from qsurv_jax.training.fit import MemberOnRows
from qsurv_jax.training.own_code import OwnCode
from qsurv_jax.training.settings import Settings


def from_weights(
    network: nn.Module | LogHazard,
    params: PyTree,
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    method: Method | None = None,
    constants: AnyState | None = None,
    inputs: Hashable | None = None,
    reader: Reader | None = None,
    **table: Unpack[TableKeywords],
) -> Model:
    """Make a `Model` of weights that were trained elsewhere, to predict, evaluate, save and report.

    The network reads what `Model.encode` gives. Numbers pass unchanged, in the order of `features`, so the
    frame must hold them as your loop saw them.

    Args:
        network: A function `log_hazard(params, x_i, t)`, as `quadrature_nll` takes it, with `t` in the
            frame's unit. Or a Linen module that `train_step` trained, with time on [0, 1].
        params: The function's parameters, or the module's variables.
        frame, time, event: The rows that it was trained on.
        method: The module's method.
        constants: The method's constants in training; by default those of `frame`.
        inputs, reader: As for `fit`.
        table: The keywords of `fit` that describe the table, such as `features`, `entry` and `causes`.

    Returns:
        The model. To load it once saved, give `qs.load` the `network` again.

    >>> import qsurv_jax as qs
    >>> constant = lambda log_rate, x, t: log_rate + 0 * t
    >>> model = qs.from_weights(constant, np.log(0.1), qs.simulate("weibull", 50))
    >>> print(model.cumulative_hazard(pd.DataFrame({"x": [0]}), [2.0]).round(4))
    [[0.2]]
    """
    for name in table:
        check_choice("keyword", name, TableKeywords.__annotations__)
    cohort = Cohort.from_keywords(
        cast(
            TableCall,
            {"frame": frame, "time": time, "event": event, "inputs": inputs, "completed": 0, **table},
        )
    )
    if cohort.columns.grouping:
        raise InputError("Weights from your own loop cannot be given `strata` or a `frailty`.")
    frame = cohort.frames[0]
    kind = cohort.columns.kind
    max_time = float(cohort.outcome.time.max())
    outcome = scaled_outcome(cohort.outcome, max_time)

    wrapped = own_network(network, max_time)
    variables = jax.tree.map(_as_stored, params)
    if isinstance(wrapped, OwnHazard):
        if method is not None or constants is not None:
            raise InputError(
                "A `log_hazard` function is the whole model, so leave out `method` and `constants`."
            )
        method = QSurv(link="exp")
        constants = _plain_state(outcome, kind.causes)
        variables = {"params": variables}
    elif method is None or not (isinstance(variables, Mapping) and "params" in variables):
        raise InputError(
            "A module needs all its variables, as from `init`, and the `method=` that trained it."
        )

    if reader is not None and inputs is None:
        finding = "`reader` is not used, because no column is named for it to read."
        Diagnostic("unused-keyword", finding, "Name it with `inputs=`.", TrainingWarning).warn()
    before_use = describe(reader=reader)
    column = None if inputs is None else InputColumn.survey(frame, inputs, reader)
    encoder = cohort.fit_encoder("none")
    dropped = [repr(each.name) for each in encoder.offered if each.dropped]
    if dropped:
        raise InputError(
            f"{first_few(dropped)} cannot be a covariate. Name the network's columns with `features=`."
        )
    schema = Schema(cohort.columns, encoder, column, cohort.reading)
    settings = Settings(**settings_of(method, {"scaling": "none"}))
    method = method_for(method, settings, kind.causes, schema.method_needs)
    code = OwnCode(settings=describe(network=network), own_network=True).with_method(method)
    if column is not None and reader is not None:
        code = code.with_reader(reader, frame[column.column], before_use)

    x = encoder.transform(frame)
    rows = None if column is None else ColumnInputs.of(column, column.keys(frame))
    member = MemberOnRows(Architecture(wrapped, method, kind, schema.row_shape), dict(variables), x, rows)
    fitted = _finalized(member, constants, TrainingData(outcome, x, None, outcome.weight), max_time)
    hashes = np.unique(fingerprints(x, cohort.outcome, None if rows is None else rows.names))
    schema = replace(schema, fingerprints=hashes)
    return Model(schema, cohort.follow_up, max_time, settings, fitted, code=code.with_rows(x, rows))


def _finalized(member: MemberOnRows, state: AnyState | None, data: TrainingData, max_time: float) -> Fitted:
    """The member after its method's last step, such as Breslow's baseline."""
    architecture = member.architecture
    steps = steps_of(architecture.method)
    state = arrays_of(steps.prepare(data) if state is None else state)
    with jax.enable_x64(False):
        first = next(member.masses(state))
        causes = architecture.kind.causes
        if first.shape[1] != causes or not np.isfinite(first).all():
            raise InputError(f"The network must give finite hazards for {causes} cause(s); see `causes=`.")
        [state], anchor = steps.finalize(state, data, [member])
    history = (History(np.zeros((0, 2), np.float32), 0),)
    variables, states = stacked([(member.variables, arrays_of(state))])
    return Fitted(variables, states, np.float64(max_time), architecture, anchor, history=history)


def _as_stored(leaf: PyTree) -> np.ndarray:
    if jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
        raise InputError(
            "`params` holds a random key. Leave out the state of dropout: prediction draws nothing."
        )
    return np.array(leaf, jax.dtypes.canonicalize_dtype(jnp.result_type(leaf)))


def _plain_state(outcome: Outcome, causes: int) -> AnyState:
    """The state that leaves a function's hazard as it is. Its early knots suit one that is infinite at 0."""
    knots = TimeTransform.for_constant_hazard(outcome).knots()
    early = np.geomspace(1e-20, knots[8], 120, endpoint=False)
    return {"knots": np.concatenate([[0], early, knots[8:]]), "log_rate": np.zeros(causes)}
