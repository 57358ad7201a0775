"""The keywords of `fit` that are neither settings nor the outcome's columns."""

from dataclasses import dataclass, fields
from typing import Any

from qsurv_jax._base.errors import InputError, check_choice, whole_number
from qsurv_jax.config.settings import SETTING_NAMES
from qsurv_jax.data.encoding.cohort import OUTCOME_KEYWORDS


@dataclass(frozen=True)
class Options:
    """Checked against each other. `fit` says what each means."""

    frame: Any = None
    validation: Any = None
    features: Any = None
    categorical: Any = ()
    preset: str = "default"
    seed: int = 0
    backbone: Any = None
    image: Any = None
    image_size: int | None = None
    image_reader: Any = None
    pretrained: Any = None
    frozen: bool = False
    data_parallel: bool | str | None = None
    checkpoint: Any = None

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0, 2**32 - 1)
        check_choice("data_parallel", self.data_parallel, (None, False, True, "hosts"))
        for name in ("image_size", "image_reader", "pretrained", "frozen"):
            if getattr(self, name) and self.image is None:
                raise InputError(f"`{name}` is for images. Name their column with `image=` / `--image`.")
        if self.features is not None:
            object.__setattr__(
                self, "features", [self.features] if isinstance(self.features, str) else list(self.features)
            )
        if self.pretrained and self.backbone:
            raise InputError("`pretrained` loads ResNet-18's weights, so it cannot go with `backbone`.")


OPTION_NAMES = tuple(field.name for field in fields(Options))
KEYWORDS = (*OPTION_NAMES, *OUTCOME_KEYWORDS, *SETTING_NAMES)
