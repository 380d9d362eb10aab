"""The range that a user gives a scalar. A fixed scalar's range is one point."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.tensors import FLOAT

Bounds = tuple[float, float]
UNBOUNDED: Bounds = (-math.inf, math.inf)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def as_fixed(key: str, value: Any) -> Bounds:
    if not _is_number(value) or not math.isfinite(value):
        raise InputError(f"{key} must be a finite number, such as 2.5, not {value!r}.")
    return float(value), float(value)


def as_bounds(key: str, value: Any) -> Bounds:
    if isinstance(value, Sequence) and len(value) == 2:
        lower, upper = (far if x is None else x for x, far in zip(value, UNBOUNDED, strict=True))
        if _is_number(lower) and _is_number(upper) and lower < upper:
            return float(lower), float(upper)
    raise InputError(
        f"{key} must be [lower, upper] in rising order, with null for an open side, such as "
        f"[0, null], not {value!r}. Give a known value as fixed."
    )


class Scalars:
    """Named scalars, of which those at the positions `free` are parameters."""

    def __init__(self, names: Sequence[str], bounds: Mapping[str, Bounds]) -> None:
        ranges = {name: bounds.get(name, UNBOUNDED) for name in names}
        self.bounds = {name: each for name, each in ranges.items() if each != UNBOUNDED}
        lower, upper = torch.tensor([*ranges.values()], dtype=FLOAT).T
        self.free = (lower < upper).nonzero()[:, 0]
        self.lower, self.upper = lower[self.free], upper[self.free]
        self._fixed = lower.index_fill(0, self.free, 0.0)

    def with_fixed(self, theta: Tensor) -> Tensor:
        """Map (S, free) to (S, names)."""
        if len(self.free) == len(self._fixed):
            return theta
        fixed = self._fixed.to(theta).expand(len(theta), -1)
        return fixed.index_add(1, self.free.to(theta.device), theta)
