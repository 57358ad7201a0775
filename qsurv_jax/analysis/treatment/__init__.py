"""The effect of a treatment, other things equal: a cross-fitted, doubly robust estimate."""
