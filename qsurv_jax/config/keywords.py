"""`Settings` as keywords, which a type checker cannot derive from a dataclass."""

from collections.abc import Sequence
from typing import TypedDict

from qsurv_jax.config.settings import Settings


class SettingKeywords(TypedDict, total=False):
    anchor: bool
    scaling: str
    bumps: int
    hidden: Sequence[int]
    activation: str
    batch_norm: bool
    skip: bool
    conditioning: str
    rank: int
    cosines: int
    time_width: int
    time_activation: str
    time_embedding: str
    time_points: int | None
    warp: bool
    link: str
    nodes: int
    smoothness: float
    shrinkage: float
    baseline: bool
    bins: int
    components: int
    epochs: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    dropout: float
    schedule: str
    patience: int | None
    averaging: float
    ensemble: int
    jitter: float
    bfloat16: bool


SettingKeywords.__doc__ = f"Settings, by default the preset's.\n\n{Settings.__doc__}"
