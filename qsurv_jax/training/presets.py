"""The presets: the default rules, which go by the size of the data, and the paper's settings.

The values in `Settings` itself are the paper's. `_unanchored_rules` replaces some, and `_anchored_rules` some
more. For a small table, that makes the default five networks of two layers of 32 SiLU units and a linear
path, with cosine gates. They train by Adam for up to 100 epochs, in batches of 128, with a patience of 10.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import TrainingWarning, check_choice
from qsurv_jax.training.settings import Settings

Values = dict[str, Any]
"""Settings by name."""

PAPER: dict[str, Values] = {
    "paper": {},
    "paper-simulation": {
        "rank": 16,
        "time_width": 32,
        "time_activation": "silu",
        "learning_rate": 1e-2,
        "weight_decay": 1e-2,
        "schedule": "constant",
    },
}
PRESETS = ("default", "default-0.1", *PAPER)
FROZEN_FEATURES = 512
LARGE_TABLE = 50_000
TIME_NETWORK_SETTINGS = {"time_width", "time_activation", "time_embedding"}


class Size(NamedTuple):
    """What the default rules go by.

    Attributes:
        images: Whether the rows have images or other arrays.
        frozen: Whether those are embedded once, by a fixed backbone.
        weights: The number of weights in a user's backbone that reads other arrays.
        kinds: What those are, as in `Inputs.kinds`.
    """

    rows: int
    covariates: int
    images: bool = False
    frozen: bool = False
    weights: int = 0
    kinds: frozenset[str] = frozenset()

    @property
    def learned_images(self) -> bool:
        """Whether a backbone is trained on the images or other arrays."""
        return self.images and not self.frozen

    @property
    def pooled_bags(self) -> bool:
        """Whether the network reads bags by the built-in attention, and nothing that costs more."""
        return self.kinds == {"bag"} and not self.weights

    @property
    def small_resnet(self) -> bool:
        """Whether the network reads scans by the built-in 3-D ResNet, and nothing that costs more."""
        return self.kinds - {"bag"} == {"scan"} and self.learned_images and not self.weights


def choose_settings(preset: str, given: Values, size: Size) -> Settings:
    """The preset's settings for data of this size, with those that the user gave in their place."""
    check_choice("preset", preset, PRESETS)
    if preset in PAPER:
        return Settings(**PAPER[preset] | given)
    chosen = _unanchored_rules(size)
    is_qsurv = given.get("method", "qsurv") == "qsurv"
    if preset == "default" and is_qsurv and given.get("anchor", not _needing_no_anchor(given)):
        chosen |= _anchored_rules(size, chosen["patience"])
        # Cosines would replace the time network that the user has just shaped.
        if given.keys() & TIME_NETWORK_SETTINGS:
            chosen["cosines"] = 0
    if size.weights and size.learned_images:
        # The rate for images suits ResNet-18's eleven million weights. A small model would barely move.
        chosen |= {"learning_rate": min(max((1 / size.weights) ** 0.5, 3e-4), 1e-2), "patience": 8}
    return Settings(**chosen | given)


def diagnose_dropped_anchor(preset: str, given: Mapping[str, object]) -> Diagnostic | None:
    """The finding, if a setting has taken the default model's anchor away although `anchor` was not given."""
    names = _needing_no_anchor(given)
    if preset != "default" or given.get("method", "qsurv") != "qsurv" or "anchor" in given or not names:
        return None
    listed = " and ".join(f"`{name}={given[name]!r}`" for name in names)
    return Diagnostic(
        "anchor-off",
        f"The anchor is off, because only a network with no Cox model beneath it has {listed}.",
        "Leave that out for the default model, or confirm it with `anchor=False` / `--no-anchor`.",
        TrainingWarning,
    )


def _needing_no_anchor(given: Mapping[str, object]) -> list[str]:
    """The given settings that ask for something which only the model with no anchor has."""
    asked = {
        "link": given.get("link") == "softplus",
        "baseline": given.get("baseline"),
        "smoothness": given.get("smoothness"),
    }
    return [name for name, is_asked in asked.items() if is_asked]


def _anchored_rules(size: Size, patience: int) -> Values:
    """What the default changes in `_unanchored_rules`."""
    model = {"anchor": True, "link": "exp", "cosines": 12, "smoothness": 0, "baseline": False}
    if size.pooled_bags or size.small_resnet:
        return model
    if size.learned_images:
        return model | {"patience": 4, "averaging": 1}
    # A linear path from hundreds of image features overfits before the layers have learnt anything.
    return model | {"patience": min(patience, 10), "skip": not size.frozen}


def _unanchored_rules(size: Size) -> Values:
    """The rules of every method with no anchor, and of the preset `default-0.1`."""
    model = {
        "scaling": "power",
        "activation": "silu",
        "rank": 16,
        "time_width": 32,
        "time_activation": "silu",
        "warp": True,
        "smoothness": 1e-4,
        "shrinkage": 1.0,
    }
    if size.pooled_bags:
        training = {"epochs": 40, "patience": 5, "averaging": 1, "batch_size": 64}
        return model | training | {"ensemble": 5, "learning_rate": _learning_rate(size.covariates)}
    if size.small_resnet:
        training = {"epochs": 15, "patience": 5, "averaging": 1, "batch_size": 16}
        return model | training | {"ensemble": 3, "learning_rate": 3e-3}
    if size.learned_images:
        return model | {"epochs": 30, "patience": 10, "batch_size": 32, "learning_rate": 3e-4}
    columns = size.covariates + (FROZEN_FEATURES if size.frozen else 0)
    # A large table gives enough steps in fewer epochs, and has less noise for an ensemble to average out.
    large = size.rows > LARGE_TABLE
    epochs = min(max(2_000_000 // size.rows, 10), 100)
    return model | {
        "hidden": (64, 64) if large else (32, 32),
        "skip": True,
        # With a few covariates, the MLP has units to spare for each one's shape.
        "bumps": 11 if 4 < columns <= 64 and not large else 0,
        "baseline": not large,
        "ensemble": 1 if large else 5,
        "epochs": epochs,
        "patience": max(epochs // 5, 5),
        "averaging": epochs * 0.08,
        "batch_size": 1024 if large else 256 if size.rows > 10_000 else 128,
        "learning_rate": _learning_rate(columns),
    }


def _learning_rate(columns: int) -> float:
    # Adam moves every weight about equally far, so each step changes the output more with more inputs.
    return 8e-3 * min(1, 64 / max(columns, 1)) ** 0.5
