"""The `qsurv` command.

Help must answer at once, so nothing here imports NumPy, pandas or JAX until a command runs.
"""

import atexit
import gc
from collections.abc import Sequence

from qsurv_jax.cli.interruption import exit_on_interrupt

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, then exit with its status.

    Args:
        arguments: The words after `qsurv`, for a caller that keeps its process and its handling of Ctrl-C.
    """
    if arguments is None:
        exit_on_interrupt()
        _collect_seldom()
    from qsurv_jax.cli.app import run  # Only now, since Ctrl-C may come during the import.

    run(arguments)


def _collect_seldom() -> None:
    """Imports make a million objects that never die. Searching them for cycles is a fifth of a short run."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
