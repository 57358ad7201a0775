"""Ctrl-C ends the process on the spot.

A `KeyboardInterrupt` will not do: callbacks and imports swallow it, and Python's shutdown crashes while XLA
is still compiling in another thread.
"""

import os
import signal
import sys
from contextlib import suppress

INTERRUPTED = 130


def exit_on_interrupt() -> None:
    # A shell starts background jobs with the signal ignored, and a traceback needs the exception.
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN and not os.environ.get("QSURV_TRACEBACK"):
        signal.signal(signal.SIGINT, _exit)


def _exit(*_: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        # What is not yet imported, or only half, has nothing to tidy.
        with suppress(KeyError, AttributeError):
            for worker in sys.modules["multiprocessing"].active_children():
                worker.kill()
        with suppress(KeyError, AttributeError):
            sys.modules["qsurv_jax._base.files"].discard_drafts()
        os.write(2, b"\nInterrupted.\n" if os.isatty(2) else b"Interrupted.\n")
    finally:
        os._exit(INTERRUPTED)
