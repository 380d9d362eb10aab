"""The largest sizes that a study may ask for. docs/limits.md lists them."""

from ddc_lightning.errors import InputError

LIMITS = {
    "starts": 10_000,
    "shards": 1_000,
    "replicates": 100_000,
    "types": 100,
    "units in a layer": 4_096,
    "layers": 64,
    "weights in a network": 1_000_000,
    "weights for a second-order method": 5_000,
    "characters in an expression": 10_000,
    "levels of nesting in an expression": 100,
    "columns of a formula": 5_000,
    "degrees of a spline or polynomial": 100,
    "bytes in a study file": 1_000_000,
    "settings in a study file": 100_000,
    "bytes in a decompressed file": 2_000_000_000,
    "times its size when decompressed": 200,
    "cells in a sheet": 50_000_000,
    "periods in all spells": 50_000_000,
}


def require_within(limit: str, size: float, place: str | None = None, remedy: str = "") -> None:
    """Refuse a `size` above one of `LIMITS`. `place` is the setting or file that asks for it."""
    if size > LIMITS[limit]:
        raise InputError(
            f"{place or limit} is too large: the limit is {LIMITS[limit]:,} {limit}, and it has "
            f"{int(size):,}. {remedy or 'Use fewer.'}"
        )
