"""What a command says. Results go to standard output; notes, progress and errors to standard error."""

import functools
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import typer

from qsurv_jax.cli.interruption import INTERRUPTED

FAILED, PIPE_CLOSED = 1, 141
CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Spell out control characters, so that a cell of a table cannot command the terminal."""
    return CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def note(text: str) -> None:
    say(f"Note: {' '.join(text.splitlines())}")


def wants_progress(flag: bool | None) -> bool:
    """By default a bar is drawn only on a terminal, where it does not fill a log."""
    return sys.stderr.isatty() if flag is None else flag


def plainly(command: Callable[..., None]) -> Callable[..., None]:
    """Make a command's warnings one-line notes, and its expected failures messages with no traceback."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        try:
            with _warnings_as_notes():
                command(**arguments)
            sys.stdout.flush()
        except BrokenPipeError:
            # Python flushes again as it exits, and would complain then.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise typer.Exit(PIPE_CLOSED) from None
        except KeyboardInterrupt:
            _stop("Interrupted.", INTERRUPTED)
        except MemoryError:
            _stop("Error: Out of memory. Use fewer rows, a smaller network or a smaller `--batch-size`.")
        except (ValueError, OSError, ImportError) as error:
            _stop(f"Error: {_in_flags(str(error))}")

    return run


def _stop(message: str, status: int = FAILED) -> NoReturn:
    if os.environ.get("QSURV_TRACEBACK"):
        raise
    say(message)
    raise typer.Exit(status)


def _in_flags(message: str) -> str:
    """The library names both a keyword and its flag; here only the flag is of use."""
    return re.sub(r"`\w+=\w*` / (?=`--)", "", message)


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := str(message)) not in seen:
            seen.add(text)
            note(_in_flags(text))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        # A cache that fails costs only time, and JAX would say so for every program.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = show
        yield
