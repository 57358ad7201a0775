"""The default rules, and the paper's settings."""

from typing import Any

from qsurv_jax.errors import check_choice
from qsurv_jax.settings import Settings

PAPER: dict[str, dict[str, Any]] = {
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
PRESETS = ("default", *PAPER)


def choose_settings(preset: str, given: dict[str, Any], *, rows: int, events: int, images: bool) -> Settings:
    """The preset's settings for data of this size, with those that the user gave in their place."""
    check_choice("preset", preset, PRESETS)
    chosen = _default_rules(rows, events, images) if preset == "default" else PAPER[preset]
    return Settings(**chosen | given)


def _default_rules(rows: int, events: int, images: bool) -> dict[str, Any]:
    shared = {"rank": 16, "time_width": 32, "time_activation": "silu", "warp": True}
    if images:
        return shared | {"epochs": 30, "patience": 10, "batch_size": 32, "learning_rate": 3e-4}
    return shared | {"learning_rate": 1e-2, "epochs": 100, "patience": 20, "ensemble": 5}
