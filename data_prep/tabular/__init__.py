"""Real tabular cohorts, from the publishers' files or from wheels that carry them."""

from data_prep.tabular.catalog import COHORTS
from data_prep.tabular.loading import load_cohort, load_raw
from data_prep.tabular.r_tables import load_bladder, load_cosmesis
from data_prep.tabular.survset import SURVSET, load_survset
from data_prep.tabular.validation import load_validation_pair

__all__ = [
    "COHORTS",
    "SURVSET",
    "load_bladder",
    "load_cohort",
    "load_cosmesis",
    "load_raw",
    "load_survset",
    "load_validation_pair",
]
