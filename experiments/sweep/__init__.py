"""What the studies add to `qs.benchmark`'s runner: their command line, and their pages of results."""

from experiments.sweep.study import Study, fingerprint, run
from qsurv_jax.benchmarking.cells import Cell, Result, Store, defaults_digest, digest

__all__ = ["Cell", "Result", "Store", "Study", "defaults_digest", "digest", "fingerprint", "run"]
