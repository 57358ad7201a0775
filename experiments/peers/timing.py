"""The stopwatch that both sides of every comparison use."""

import platform
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any

from experiments.peers.exchange import Values


class Stopwatch:
    """Times calls of `work`, which is given the call's number to use as its seed, and keeps the results."""

    def __init__(self, work: Callable[[int], Any]) -> None:
        self._work = work
        self.results: list[Any] = []

    def __call__(self) -> float:
        started = time.perf_counter()
        self.results.append(self._work(len(self.results)))
        return time.perf_counter() - started


def timed(watch: Stopwatch, repeats: int) -> Values:
    """The seconds of the `first` call, the clock time when it was `done`, and the `repeats`' seconds."""
    return {"first": watch(), "done": time.time(), "repeats": [watch() for _ in range(repeats)]}


def timed_in_torch(watch: Stopwatch, repeats: int, threads: Sequence[int]) -> Values:
    """As `timed`. The first call has the first of `threads`, and the repeats the quickest in a trial."""
    import torch

    def with_threads(count: int) -> float:
        torch.set_num_threads(count)
        return watch()

    answer = {"first": with_threads(threads[0]), "done": time.time(), "repeats": [], "threads": threads[0]}
    if not repeats:
        return answer
    seconds, best = min((with_threads(count), count) for count in threads)
    return answer | {"repeats": [seconds, *(with_threads(best) for _ in range(repeats - 1))], "threads": best}


def versions(packages: Sequence[str]) -> Values:
    return {"versions": {"Python": platform.python_version()} | {name: version(name) for name in packages}}
