"""The paper's monotone holding cost, h(r, o, i) = hⁱ(r, i) (1 + hᵒ(r, o))."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility, joined_ladders
from ddc_lightning.utility.grid import Grid
from ddc_lightning.utility.network import NetworkUtility

_MULTIPLIER_HIDDEN = (4,)


class ProductUtility(Utility):
    """A function that rises in the last of three columns, times one that rises in the second.

    Both vary freely with the first column, and are zero at their lowest level. `architecture`
    describes the first network, and `steps` weights the levels of its column.
    """

    is_thread_safe = True

    def __init__(
        self,
        name: str,
        inputs: pd.DataFrame,
        coefficients: Any,
        architecture: Architecture,
        steps: Any = None,
    ) -> None:
        grid = Grid(inputs)
        self.layout = grid.layout(name, coefficients, 0, True, 1)  # zero at first, then rising
        shared, second, last = inputs.columns
        self._shape = tuple(inputs.nunique())
        if np.prod(self._shape) != len(grid.points):
            raise InputError(f"'{name}' needs every combination of its three inputs.")

        def rising(column: str, layers: Architecture, weights: Any) -> NetworkUtility:
            return NetworkUtility(
                column,
                grid.points[[shared, column]],
                [0.0],
                layers,
                zero_at={column: inputs[column].min()},
                monotone={column: "increasing"},
                steps=weights,
                raw_products=True,
            )

        self._base = rising(last, architecture, steps)
        self._multiplier = rising(
            second, replace(architecture, hidden=_MULTIPLIER_HIDDEN), np.ones(self._shape[1])
        )
        self._sizes = [self._base.n_parameters, self._multiplier.n_parameters]
        self.linear = torch.zeros(sum(self._sizes), dtype=torch.bool)
        self.ridge = torch.cat([self._base.ridge, self._multiplier.ridge])
        self.has_kinks = self._base.has_kinks
        self.ladder, self.centres = joined_ladders([self._base, self._multiplier])

    def as_released(self) -> Utility:
        released = copy.copy(self)
        released.ladder = released.centres = None
        return released

    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        return torch.cat(
            [part.initial(generator, start) for part in (self._base, self._multiplier)]
        )

    def _along_last(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (self._shape[0], 1, self._shape[2]))

    def _along_second(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (*self._shape[:2], 1))

    def _factors(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        first, second = theta.split(self._sizes, -1)
        base = self._along_last(self._base.cells(first))
        return base, 1 + self._along_second(self._multiplier.cells(second))

    def cells(self, theta: Tensor) -> Tensor:
        base, multiplier = self._factors(theta)
        return (base * multiplier).flatten(1)

    def _on_factors(self, base: Tensor, multiplier: Tensor, weights: Tensor) -> list[Tensor]:
        """Turn (S, C) weights on the cells into weights on each factor's own."""
        table = weights.unflatten(-1, self._shape)
        return [(table * multiplier).sum(2).flatten(1), (table * base).sum(3).flatten(1)]

    def pullback(self, theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        first, second = theta.split(self._sizes, -1)
        base, pull_base = self._base.pullback(first)
        multiplier, pull_multiplier = self._multiplier.pullback(second)
        base, multiplier = self._along_last(base), 1 + self._along_second(multiplier)

        def pull(weights: Tensor) -> Tensor:
            on_base, on_multiplier = self._on_factors(base, multiplier, weights)
            return torch.cat([pull_base(on_base), pull_multiplier(on_multiplier)], 1)

        return (base * multiplier).flatten(1), pull

    def bending(self, theta: Tensor, weights: Tensor) -> Tensor:
        first, second = theta.split(self._sizes, -1)
        on_base, on_multiplier = self._on_factors(*self._factors(theta), weights)
        cross = torch.einsum(
            "spri,sroi,sqro->spq",
            self._base.derivatives(first).unflatten(-1, self._shape[::2]),
            weights.unflatten(-1, self._shape),
            self._multiplier.derivatives(second).unflatten(-1, self._shape[:2]),
        )
        top = torch.cat([self._base.bending(first, on_base), cross], 2)
        bottom = torch.cat([cross.mT, self._multiplier.bending(second, on_multiplier)], 2)
        return torch.cat([top, bottom], 1)

    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        base, multiplier = (factor[:, None].to(out.dtype) for factor in self._factors(theta))
        first, second = theta.split(self._sizes, -1)
        top, bottom = out.unflatten(-1, self._shape).split(self._sizes, 1)
        torch.mul(self._along_last(self._base.derivatives(first, out.dtype)), multiplier, out=top)
        slopes = self._along_second(self._multiplier.derivatives(second, out.dtype))
        torch.mul(slopes, base, out=bottom)

    def dead(self, theta: Tensor) -> Tensor:
        return self._base.dead(theta[:, : self._sizes[0]])
