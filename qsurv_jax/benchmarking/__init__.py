"""Benchmarks: many ways of fitting, on many data sets, stored cell by cell.

`benchmark` reads its `entries` and its data `sources`, and plans `tasks`. The `runner` computes those whose
`cells` are not yet stored, and `results` compares the scores.
"""
