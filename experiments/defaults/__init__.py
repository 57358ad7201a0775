"""How good `qs.fit` is with no options: against the paper, Cox models and a random survival forest."""
