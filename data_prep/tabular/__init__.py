"""The paper's six tabular cohorts, from the publishers' files or from wheels that carry them."""

from data_prep.tabular.catalog import COHORTS
from data_prep.tabular.loading import load_cohort, load_raw

__all__ = ["COHORTS", "load_cohort", "load_raw"]
