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


def choose_settings(preset: str, given: dict[str, Any], *, rows: int, columns: int, images: bool) -> Settings:
    """The preset's settings for data of this size, with those that the user gave in their place."""
    check_choice("preset", preset, PRESETS)
    chosen = _default_rules(rows, columns, images) if preset == "default" else PAPER[preset]
    return Settings(**chosen | given)


def _default_rules(rows: int, columns: int, images: bool) -> dict[str, Any]:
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
    if images:
        return model | {"epochs": 30, "patience": 10, "batch_size": 32, "learning_rate": 3e-4}
    # A large table gives enough steps in fewer epochs, and has less noise for an ensemble to average out.
    large, epochs = rows > 50_000, min(max(2_000_000 // rows, 10), 100)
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
        "batch_size": 1024 if large else 256 if rows > 10_000 else 128,
        # Adam moves every weight about equally far, so each step changes the output more with more inputs.
        "learning_rate": 8e-3 * min(1, 64 / max(columns, 1)) ** 0.5,
    }
