"""Sizes past which input is refused at once, before it can exhaust memory."""

from qsurv_jax._base.errors import InputError

LIMITS = {
    "rows": 20_000_000,
    "columns": 50_000,
    "categories": 1_000,
    "encoded values": 2_000_000_000,
    "pixels": 100_000_000,
    "voxels": 2_000_000_000,
    "query times": 100_000,
    "predicted values": 1_000_000_000,
}


def check_limit(what: str, count: int, where: str, remedy: str) -> None:
    """Refuse `count` of `what` if it is past the limit."""
    if count > LIMITS[what]:
        raise InputError(f"{where} has {count:,} {what}; the limit is {LIMITS[what]:,}. {remedy}")
