"""Slides and omics of The Cancer Genome Atlas, against ridge Cox and the published models."""
