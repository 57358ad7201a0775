"""The imaging cohorts, from a download to one slice and one outcome for each patient."""

from data_prep.imaging.phantoms import true_survival, write_phantoms
from data_prep.imaging.preparation import find_cohorts, prepare
from data_prep.imaging.prepared import PreparedCohort

__all__ = ["PreparedCohort", "find_cohorts", "prepare", "true_survival", "write_phantoms"]
