"""The settings of a fit, each declared once.

A field of `Settings` gives a setting's type, default, allowed values and help, the part of the model that
it shapes, and what it needs to take effect. Its validation, its keyword of `fit`, its flag of the command,
its parameter of the scikit-learn estimator and the warning that it is unused all follow from that. After
changing one, run `python docs/site/settings_table.py`, which rewrites the manual's table and the type
checkers' stub, `setting_types.pyi`.

The command's help reads this module, so it must not import NumPy or JAX.
"""

import inspect
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from numbers import Real
from typing import TYPE_CHECKING, Protocol, TypedDict, TypeVar

from qsurv_jax._base.errors import InputError, check_choice, whole_number

Value = TypeVar("Value")


class Part(Enum):
    """The part of a model, or of its training, that a setting shapes."""

    BACKBONE = auto()
    """The backbone and its inputs. A fit that starts from a model's backbone cannot change these."""
    HEAD = auto()
    """The head, and what its outputs mean. A fit that changes one of these starts with a new head."""
    METHOD = auto()
    ADAMW = auto()
    """The built-in optimiser. These do not go with an `optimizer` of the user's."""
    TRAINING = auto()
    IMAGES = auto()


class Needs(Enum):
    """What a model must have for a setting to take effect. `unused.BuiltModel` says whether it does."""

    ANCHOR = auto()
    METHOD_FIELD = auto()
    """A method with a field of the setting's name, which takes its value."""
    TIME_HEAD = auto()
    HEAD_FIELD = auto()
    """A head with a field of the setting's name."""
    TIME_LAYER = auto()
    """A head with a learned layer that reads time, as cosine gates have not."""
    TIME_NETWORK = auto()
    COVARIATES = auto()
    MLP = auto()
    MLP_LAYERS = auto()
    MLP_ALONE = auto()
    """The MLP as the whole backbone."""
    BACKBONE_LAYERS = auto()
    TRAINED_UNITS = auto()
    """A backbone that is trained, and whose units the library can drop."""
    TRAINED_IMAGES = auto()


class Domain(Protocol):
    """The values that a setting allows."""

    def validate(self, name: str, value: object) -> object:
        """The value as a plain Python one. A value outside the domain raises `InputError`."""


class OneOf:
    """A fixed set of values."""

    def __init__(self, *choices: str | bool) -> None:
        self.choices = choices

    def validate(self, name: str, value: object) -> object:
        check_choice(name, value, self.choices)
        return next(choice for choice in self.choices if choice == value)


@dataclass(frozen=True)
class Integers:
    """The whole numbers from `low` to `high`, and None if `optional`."""

    low: int
    high: int
    optional: bool = False

    def validate(self, name: str, value: object) -> int | None:
        if value is None and self.optional:
            return None
        return whole_number(name, value, self.low, self.high)


@dataclass(frozen=True)
class Reals:
    """The finite numbers from zero, within any bounds that are given."""

    above: float | None = None
    below: float | None = None
    at_most: float | None = None

    def validate(self, name: str, value: object) -> float:
        if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
            raise InputError(f"`{name}` must be a finite number, zero or more; got {value!r}.")
        number = float(value)
        if self.above is not None and number <= self.above:
            raise InputError(f"A fit needs `{name}` above {self.above}; got {value!r}.")
        if self.below is not None and number >= self.below:
            raise InputError(f"A fit needs `{name}` below {self.below}; got {value!r}.")
        if self.at_most is not None and number > self.at_most:
            raise InputError(f"A fit needs `{name}` of at most {self.at_most}; got {value!r}.")
        return number


class Widths:
    """A list of layer widths, which may be empty."""

    def validate(self, name: str, value: object) -> tuple[int, ...]:
        if isinstance(value, str) or not isinstance(value, Iterable):
            raise InputError(f"`{name}` must list the layers' widths, as in (32, 32); got {value!r}.")
        return tuple(whole_number(name, width, 1, 2**14) for width in value)


SWITCH = OneOf(False, True)
ACTIVATION = OneOf("tanh", "silu", "gelu", "relu", "softplus")


def setting(
    default: Value, domain: Domain | None, part: Part, help: str, needs: Needs | None = None
) -> Value:
    """A field of `Settings`. The arguments are those of `Declaration`."""
    return field(default=default, metadata={"domain": domain, "part": part, "help": help, "needs": needs})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a network is built and trained. Each is a keyword of `fit`; `model.settings` has those used.

    The defaults here are the paper's for real cohorts. A preset or the default rules replace some of them.
    """

    # It has no domain, since a fit with the user's own `Method` records the name of its class.
    method: str = setting(
        "qsurv",
        None,
        Part.METHOD,
        "The loss and its hazard: `qsurv`, `coxcc`, `coxtime`, `deephit`, `nnet`, `mdn`, `desurv` or "
        "`soden`. `cox`, `penalised-cox`, `fine-gray` and `kaplan-meier` fit no network.",
    )
    anchor: bool = setting(
        False,
        SWITCH,
        Part.HEAD,
        "Whether QSurv is a penalised Cox model plus as much of the network as held-out rows support, with "
        "any backbone. That is the default model, `qs.methods.Anchored(qs.methods.QSurv())`.",
        Needs.ANCHOR,
    )
    scaling: str = setting(
        "standard",
        OneOf("standard", "power", "none"),
        Part.BACKBONE,
        "How numeric covariates are scaled: `standard` gives them mean 0 and variance 1, `power` first makes "
        "them less skewed, and `none` leaves them.",
        Needs.COVARIATES,
    )
    bumps: int = setting(
        0,
        Integers(0, 32),
        Part.BACKBONE,
        "The number of learned bump functions that reshape each covariate before the MLP; 0 for none.",
        Needs.MLP_ALONE,
    )
    hidden: tuple[int, ...] = setting(
        (32, 32), Widths(), Part.BACKBONE, "The widths of the backbone's layers.", Needs.MLP
    )
    activation: str = setting(
        "tanh", ACTIVATION, Part.BACKBONE, "The backbone's activation.", Needs.MLP_LAYERS
    )
    batch_norm: bool = setting(
        False, SWITCH, Part.BACKBONE, "Whether the backbone's layers are batch-normalised.", Needs.MLP_LAYERS
    )
    skip: bool = setting(
        False,
        SWITCH,
        Part.BACKBONE,
        "Whether the head also sees the covariates, as a linear path.",
        Needs.MLP_ALONE,
    )
    conditioning: str = setting(
        "lora",
        OneOf("lora", "film", "concat", "input"),
        Part.HEAD,
        "How time enters the network: in the head, by `lora`, `film` or `concat`; or as one more `input` of "
        "the MLP, which is several times slower.",
        Needs.TIME_HEAD,
    )
    rank: int = setting(32, Integers(1, 4096), Part.HEAD, "Time-LoRA's rank.", Needs.HEAD_FIELD)
    cosines: int = setting(
        0,
        Integers(0, 32),
        Part.HEAD,
        "Time-LoRA's gates are cosines of time, of up to this many half-periods; 0 for the paper's time "
        "network. Giving a setting of that network makes 0 the default.",
        Needs.HEAD_FIELD,
    )
    time_width: int = setting(
        64, Integers(1, 4096), Part.HEAD, "The time network's width.", Needs.TIME_NETWORK
    )
    time_activation: str = setting(
        "tanh", ACTIVATION, Part.HEAD, "The time network's activation.", Needs.TIME_LAYER
    )
    time_embedding: str = setting(
        "scalar",
        OneOf("scalar", "time2vec"),
        Part.HEAD,
        "Whether the time network reads time as a `scalar`, or its `time2vec` features.",
        Needs.TIME_NETWORK,
    )
    time_points: int | None = setting(
        24,
        Integers(2, 256, optional=True),
        Part.HEAD,
        "The number of Chebyshev points between which the head is interpolated in time; None evaluates it at "
        "every time, as the paper does.",
        Needs.HEAD_FIELD,
    )
    warp: bool = setting(
        False,
        SWITCH,
        Part.HEAD,
        "Whether a time transform stretches time where the cohort's events crowd.",
        Needs.METHOD_FIELD,
    )
    link: str = setting(
        "softplus",
        OneOf("softplus", "exp"),
        Part.HEAD,
        "The function from the network's output to the hazard. The anchor needs `exp`, so `softplus` turns "
        "it off, with a warning unless `anchor=False` is given.",
        Needs.METHOD_FIELD,
    )
    nodes: int = setting(
        15, Integers(1, 256), Part.METHOD, "The number of quadrature nodes, K.", Needs.METHOD_FIELD
    )
    smoothness: float = setting(
        0.0,
        Reals(),
        Part.METHOD,
        "QSurv's penalty on the curvature of its output over time. A value above 0 turns the anchor off, "
        "with a warning unless `anchor=False` is given.",
        Needs.METHOD_FIELD,
    )
    shrinkage: float = setting(
        0.0, Reals(), Part.METHOD, "QSurv's penalty on effects that change with time.", Needs.METHOD_FIELD
    )
    baseline: bool = setting(
        False,
        SWITCH,
        Part.HEAD,
        "Whether QSurv's hazard has a shared factor of time, refitted after training. It turns the anchor "
        "off, with a warning unless `anchor=False` is given.",
        Needs.METHOD_FIELD,
    )
    bins: int = setting(
        50,
        Integers(2, 4096),
        Part.HEAD,
        "The number of time bins of DeepHit and Nnet-survival.",
        Needs.METHOD_FIELD,
    )
    components: int = setting(
        5, Integers(1, 256), Part.HEAD, "The number of components in MDN's mixture.", Needs.METHOD_FIELD
    )
    epochs: int = setting(
        200, Integers(1, 10**7), Part.TRAINING, "The maximum number of passes over the training rows."
    )
    batch_size: int = setting(128, Integers(1, 2**20), Part.TRAINING, "The number of rows in a step.")
    learning_rate: float = setting(
        1e-3, Reals(above=0), Part.ADAMW, "AdamW's learning rate. Gradients are clipped to norm 1."
    )
    weight_decay: float = setting(0.0, Reals(), Part.ADAMW, "AdamW's weight decay.")
    dropout: float = setting(
        0.0,
        Reals(below=1),
        Part.TRAINING,
        "The fraction of the backbone's units dropped in training.",
        Needs.TRAINED_UNITS,
    )
    schedule: str = setting(
        "cosine",
        OneOf("cosine", "constant"),
        Part.ADAMW,
        "Whether the learning rate follows a `cosine` to zero, or is `constant`.",
    )
    patience: int | None = setting(
        None,
        Integers(1, 10**7, optional=True),
        Part.TRAINING,
        "Stop after this many epochs with no better validation loss; None trains for every epoch.",
    )
    averaging: float = setting(
        0.0,
        Reals(),
        Part.TRAINING,
        "Validate and keep a moving average of the weights over this many epochs; 0 for none.",
    )
    ensemble: int = setting(
        1, Integers(1, 1000), Part.TRAINING, "The number of ensemble members, whose hazards are averaged."
    )
    jitter: float = setting(
        0.5,
        Reals(at_most=1),
        Part.IMAGES,
        "The spread of brightness and contrast in training images.",
        Needs.TRAINED_IMAGES,
    )
    bfloat16: bool = setting(
        False,
        SWITCH,
        Part.TRAINING,
        "Whether the backbone multiplies and convolves in bfloat16. All else keeps 32 bits.",
        Needs.BACKBONE_LAYERS,
    )

    def __post_init__(self) -> None:
        for declared in DECLARATIONS:
            if declared.domain is not None:
                value = declared.domain.validate(declared.name, getattr(self, declared.name))
                object.__setattr__(self, declared.name, value)


@dataclass(frozen=True)
class Declaration:
    """All that is declared of one setting.

    Attributes:
        name: Its keyword.
        annotation: The type of its value in `Settings`.
        default: The paper's value for real cohorts.
        domain: The values that it allows; None for any.
        part: What it shapes.
        help: What it means, in whole sentences.
        needs: What a model must have for it to take effect; None if it always does.
    """

    name: str
    annotation: object
    default: object
    domain: Domain | None
    part: Part
    help: str
    needs: Needs | None

    @property
    def keyword_type(self) -> object:
        """The type that a caller may pass."""
        return Sequence[int] if isinstance(self.domain, Widths) else self.annotation

    @property
    def description(self) -> str:
        """The help, followed by the choices unless it names them all."""
        choices = self.domain.choices if isinstance(self.domain, OneOf) else ()
        names = [f"`{choice}`" for choice in choices if isinstance(choice, str)]
        if all(name in self.help for name in names):
            return self.help
        return f"{self.help} One of {', '.join(names)}."


DECLARATIONS = tuple(
    Declaration(each.name, each.type, each.default, **each.metadata) for each in fields(Settings)
)

SETTING_NAMES = tuple(each.name for each in DECLARATIONS)
BACKBONE_SETTINGS = tuple(each.name for each in DECLARATIONS if each.part is Part.BACKBONE)
HEAD_SETTINGS = tuple(each.name for each in DECLARATIONS if each.part is Part.HEAD)
ADAMW_SETTINGS = {each.name for each in DECLARATIONS if each.part is Part.ADAMW}
CHOICES = {each.name: each.domain.choices for each in DECLARATIONS if isinstance(each.domain, OneOf)}

# `fit` and the estimator declare `method` themselves, since they also take an object.
KEYWORD_TYPES = {each.name: each.keyword_type for each in DECLARATIONS if each.name != "method"}
TABLE_KEYWORDS = tuple(
    each.name for each in DECLARATIONS if each.name in KEYWORD_TYPES and each.part is not Part.IMAGES
)

if TYPE_CHECKING:  # A type checker cannot follow the derivation, so it reads a generated stub.
    from qsurv_jax.training.setting_types import SettingKeywords as SettingKeywords
else:
    SettingKeywords = TypedDict("SettingKeywords", KEYWORD_TYPES, total=False)

_ATTRIBUTES = "Attributes:\n" + "\n".join(f"    {each.name}: {each.description}" for each in DECLARATIONS)
Settings.__doc__ = f"{inspect.getdoc(Settings)}\n\n{_ATTRIBUTES}"
SettingKeywords.__doc__ = f"Settings, by default the preset's.\n\n{_ATTRIBUTES}"
