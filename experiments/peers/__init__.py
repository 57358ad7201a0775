"""Work done by other libraries, in their own environment. Nothing here imports qsurv_jax."""
