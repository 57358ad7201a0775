"""The anchor of `Anchored`: a penalised Cox model, its baseline hazard, and the network's weight.

`model` has the anchor's formula, and `fit` the steps that estimate it. Each step has a module:
`proportional`, `baseline`, `time_varying`, `network_weight` and `tail`. Functions of time are in the
`cosine_basis`.
"""
