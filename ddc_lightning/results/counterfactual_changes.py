"""Check the changes of a counterfactual, and apply them to its cells."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.mdp.problem import Problem, checked_beta
from ddc_lightning.mdp.tensors import FLOAT
from ddc_lightning.utility.layout import Layout


class CellChange:
    """The map φ → factor · φ + shift that sets parameters and scales terms."""

    def __init__(self, layout: Layout, parameters: Any, scale: Any) -> None:
        parameters, scale = _numbers("parameters", parameters), _numbers("scale", scale)
        self._factor = torch.ones(layout.n_cells, dtype=FLOAT)
        self._shift = torch.zeros(layout.n_cells, dtype=FLOAT)
        scalars = {name: cell for name, cell in layout.scalars.items() if cell != layout.beta_cell}
        self.beta = None
        if "beta" in parameters and "beta" not in scalars:
            self.beta = checked_beta(parameters.pop("beta"), may_end=True)
        places: dict[str, slice] = {name: slice(at, at + 1) for name, at in scalars.items()}
        places |= {function.name: function.cells for function in layout.functions}
        for name, value in parameters.items():
            if name in places and name not in scalars:
                raise InputError(f"'{name}' is a function. Multiply it with scale.")
            require_choice("parameter", name, [*scalars, "beta"])
            if name in scale:
                raise InputError(f"'{name}' is in both parameters and scale. Remove one.")
            self._factor[places[name]], self._shift[places[name]] = 0.0, value
        for name, value in scale.items():
            require_choice("term to scale", name, places)
            self._factor[places[name]] = value
        self.names = [*parameters, *scale]
        for name in self.names:
            if not layout.loading[:, places[name]].count_nonzero():
                raise InputError(
                    f"'{name}' does not enter the saved utilities on its own, so changing it would "
                    "change nothing. Scale the function that it belongs to."
                )

    def drop(self, cells: list[int]) -> None:
        self._factor[cells] = 0

    def __call__(self, cells: Tensor) -> Tensor:
        return self._factor.to(cells) * cells + self._shift.to(cells)


def _numbers(key: str, values: Any) -> dict[str, float]:
    if not isinstance(values, Mapping | None):
        raise InputError(f"{key} must map names to numbers, not {values!r}.")
    for name, value in (values or {}).items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{key}.{name} must be a finite number, not {value!r}.")
    return {name: float(value) for name, value in (values or {}).items()}


def stale_corrections(layout: Layout, problem: Problem, changed: Problem) -> list[str]:
    """Return the state variables whose estimated moves the layout corrects, and are now others."""

    def same_moves(variable: str) -> bool:
        levels = torch.tensor(pd.get_dummies(problem.states[variable]).to_numpy(float))
        old, new = (
            each.transitions.expect(levels.to(problem.counts)) for each in (problem, changed)
        )
        return torch.allclose(old, new)

    return [variable for variable in layout.corrections if not same_moves(variable)]
