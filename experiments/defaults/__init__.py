"""How good `qs.fit` is with no options: against the paper, linear Cox and a random survival forest."""
