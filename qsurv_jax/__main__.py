"""`python -m qsurv_jax` is the `qsurv` command."""

from qsurv_jax.cli import main

if __name__ == "__main__":
    main()
