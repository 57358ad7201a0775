"""Which models the page's JavaScript can compute. Whatever is not listed here is refused."""

from qsurv_jax._base.errors import InputError
from qsurv_jax.models import private
from qsurv_jax.models.model import Model
from qsurv_jax.models.predictor import NEGLIGIBLE_GAP, Predictor
from qsurv_jax.models.private_fitted import why_not_private
from qsurv_jax.models.reference_model import Reference

Served = Model | Reference

COX_METHODS = ("cox", "penalised-cox", "fine-gray")
NETWORK_SETTINGS = {
    "activation": ("tanh", "silu", "gelu", "relu", "softplus"),
    "conditioning": ("lora", "film"),
    "batch_norm": (False,),
    "bfloat16": (False,),
}
"""The values that are served. These two heads are linear in the embedding, which `export` relies on."""
MAX_FIELDS = 100


def refusal(model: Predictor) -> str | None:
    """Why no calculator can be made of the model, in a sentence; None if one can."""
    if reason := _unserved_kind(model):
        return f"A calculator serves Cox models and the default model of a table, and this one {reason}."
    if model.schema.kind.recurs:
        return "A calculator shows the risk of a first event, and this model is of recurrent events."
    if len(model.features) > MAX_FIELDS:
        return f"A calculator has at most {MAX_FIELDS} fields, and this model has {len(model.features):,}."
    if private.first_entry(model.outcome) > NEGLIGIBLE_GAP * model.max_time:
        return (
            "A calculator shows the risk from time zero, and nobody in this fit was followed from then. Fit "
            "on the time since entry, with the age at entry as a covariate."
        )
    try:
        private.check_groups(model.schema, len(model.outcome))
    except InputError as error:
        return str(error)
    return None


def _unserved_kind(model: object) -> str | None:
    if type(model) is Reference:
        if model.method not in COX_METHODS:
            return f"is {model.method!r}"
        return None if model.schema.inputs is None else "reads images or other `inputs`"
    if type(model) is not Model:
        return f"is a {type(model).__name__}"
    unserved = (
        f"has `{name}={getattr(model.settings, name)!r}`"
        for name, values in NETWORK_SETTINGS.items()
        if getattr(model.settings, name) not in values
    )
    return why_not_private(model) or next(unserved, None)
