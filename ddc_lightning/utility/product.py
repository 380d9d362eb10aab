"""The paper's monotone holding cost, h(r, o, i) = hⁱ(r, i) (1 + hᵒ(r, o))."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.grid import Grid
from ddc_lightning.utility.network import NetworkUtility

_MULTIPLIER_HIDDEN = (4,)


class ProductUtility(Utility):
    """A function that rises in the last of three columns, times one that rises in the second.

    Both vary freely with the first column, and are zero at their lowest level. `architecture`
    describes the first network, and `steps` weights the levels of its column.
    """

    def __init__(
        self,
        name: str,
        inputs: pd.DataFrame,
        coefficients: Any,
        architecture: Architecture,
        steps: Any = None,
    ) -> None:
        grid = Grid(inputs)
        self.layout = grid.layout(name, coefficients, zero_level=0)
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
            )

        self._base = rising(last, architecture, steps)
        self._multiplier = rising(
            second, replace(architecture, hidden=_MULTIPLIER_HIDDEN), np.ones(self._shape[1])
        )
        self._sizes = [self._base.n_parameters, self._multiplier.n_parameters]
        self.linear = torch.zeros(sum(self._sizes), dtype=torch.bool)
        self.ridge = torch.cat([self._base.ridge, self._multiplier.ridge])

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

    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        base, multiplier = (factor[:, None].to(out.dtype) for factor in self._factors(theta))
        first, second = theta.split(self._sizes, -1)
        top, bottom = out.unflatten(-1, self._shape).split(self._sizes, 1)
        torch.mul(self._along_last(self._base.derivatives(first, out.dtype)), multiplier, out=top)
        slopes = self._along_second(self._multiplier.derivatives(second, out.dtype))
        torch.mul(slopes, base, out=bottom)

    def dead(self, theta: Tensor) -> Tensor:
        return self._base.dead(theta[:, : self._sizes[0]])
