"""A model of delayed entry knows nothing of the time before anyone entered."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from qsurv_jax._base.errors import DataWarning

NEGLIGIBLE = 0.02
"""A gap of this share of follow-up is the luck of who entered first, and no blind spot."""

_allowed_for = ContextVar("allowed_for", default=False)


@contextmanager
def entry_allowed_for() -> Iterator[None]:
    """For the library's own questions, whose answers are used only from where rows are at risk."""
    token = _allowed_for.set(True)
    try:
        yield
    finally:
        _allowed_for.reset(token)


def warn_if_before_entry(earliest: float, first_entry: float, max_time: float) -> None:
    """`earliest` is the first time that an answer depends on."""
    if first_entry - earliest > NEGLIGIBLE * max_time and not _allowed_for.get():
        warnings.warn(
            f"Nobody in the fit entered before time {first_entry:g}, so the hazard until then is a guess, "
            f"and this answer depends on it from time {earliest:g}. Ask about later times, and for curves "
            "and medians give the time up to which each subject is known to be event-free, such as their age "
            "now, with `given=` / `--given`.",
            DataWarning,
            stacklevel=4,
        )
