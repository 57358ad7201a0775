"""The check that the `imaging` extra is installed, made without importing any of it."""

from importlib.util import find_spec

from qsurv_jax._base.errors import InputError

MODULES = ("imagecodecs", "nibabel", "PIL", "pydicom")


class MissingExtraError(InputError, ImportError):
    """An `ImportError` that the command, like any `InputError`, prints without a traceback."""


def require_extra() -> None:
    if missing := [name for name in MODULES if find_spec(name) is None]:
        raise MissingExtraError(
            f"Images need the imaging extra ({', '.join(missing)} not found). "
            'Install it with: pip install "qsurv-jax[imaging]"'
        )
