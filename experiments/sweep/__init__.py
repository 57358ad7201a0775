"""What the studies share: cells and their files, the runner, the command line and the tables."""

from experiments.sweep.cells import Cell, Result, Store, digest, fingerprint
from experiments.sweep.runner import Study, run

__all__ = ["Cell", "Result", "Store", "Study", "digest", "fingerprint", "run"]
