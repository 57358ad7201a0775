"""Simulated scans and clinical files in the cohorts' real layouts, with a known hazard."""

from data_prep.imaging.phantoms.hazard import true_survival
from data_prep.imaging.phantoms.writer import write_phantoms

__all__ = ["true_survival", "write_phantoms"]
