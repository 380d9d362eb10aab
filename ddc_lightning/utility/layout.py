"""How a utility's cells enter the model, as data that a saved result can hold.

A cell is one number that the parameters determine: a coefficient, or a function's value at one
input. Utilities are linear in the cells φ, u = L φ, with a sparse loading L.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.tensors import sparse_tensor


@dataclass(frozen=True, eq=False)
class Function:
    """An estimated function: one cell for each row of `inputs`, from position `first`.

    The rows are groups of `n_levels` values of one input. A restriction may make the function
    zero at position `zero_level` of each group.
    """

    name: str
    first: int
    inputs: pd.DataFrame
    row_of_state: np.ndarray
    n_levels: int
    zero_level: int | None
    nonnegative: bool = False
    direction: int = 0  # 1 if it rises along the levels of a group, −1 if it falls

    @property
    def cells(self) -> slice:
        return slice(self.first, self.first + len(self.inputs))


@dataclass(frozen=True, eq=False)
class Layout:
    """The (X · A, C) loading, and the names of the cells. β, if estimated, is one of them.

    `corrections` lists, by state variable, the cells that stand for error in its estimated moves.
    `bounds` holds the range of each scalar that has one. A fixed scalar's two ends are equal.
    """

    shape: tuple[int, int]
    loading: sparse.csr_array
    scalars: dict[str, int] = field(default_factory=dict)
    functions: Sequence[Function] = ()
    beta_cell: int | None = None
    corrections: dict[str, list[int]] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def fixed(self) -> list[str]:
        return [name for name, (lower, upper) in self.bounds.items() if lower == upper]

    @property
    def n_cells(self) -> int:
        return self.loading.shape[1]

    @cached_property
    def _forward(self) -> Tensor:
        return sparse_tensor(self.loading)

    @cached_property
    def _backward(self) -> Tensor:
        return sparse_tensor(self.loading.T)

    def require_shape(self, shape: tuple[int, int]) -> None:
        if self.shape != shape:
            raise InputError(
                f"The utility covers (states, actions) = {self.shape}, but the problem has "
                f"{shape}. Give it one row for each state."
            )

    def spread(self, cells: Tensor) -> Tensor:
        """Map (C, k) cells to (X, A, k) utilities."""
        return (self._forward.to(cells.device) @ cells.contiguous()).unflatten(0, self.shape)

    def fold(self, weights: Tensor) -> Tensor:
        """Map (X, A, k) weights on utilities to (C, k) weights on cells: the adjoint."""
        return self._backward.to(weights.device) @ weights.flatten(0, 1).contiguous()

    def utilities(self, cells: Tensor) -> Tensor:
        """Map (C,) cells to (X, A) utilities."""
        return self.spread(cells[:, None])[..., 0]

    def beta(self, cells: Tensor, fixed: float) -> float:
        return fixed if self.beta_cell is None else float(cells[self.beta_cell])

    def __add__(self, other: "Layout") -> "Layout":
        if self.shape != other.shape:
            raise InputError(
                f"Terms over (states, actions) = {self.shape} and {other.shape} cannot be added."
            )
        repeated = self._names() & other._names()
        if repeated:
            raise InputError(f"The name '{min(repeated)}' is used twice. Rename one term.")
        shift = self.n_cells
        return Layout(
            self.shape,
            sparse.csr_array(sparse.hstack([self.loading, other.loading])),
            self.scalars | {name: cell + shift for name, cell in other.scalars.items()},
            [*self.functions, *(replace(f, first=f.first + shift) for f in other.functions)],
            self.beta_cell if other.beta_cell is None else other.beta_cell + shift,
            self.corrections
            | {name: [cell + shift for cell in cells] for name, cells in other.corrections.items()},
            self.bounds | other.bounds,
        )

    def _names(self) -> set[str]:
        return {*self.scalars, *(function.name for function in self.functions)}

    def to_tree(self) -> dict[str, Any]:
        names = ("shape", "loading", "scalars", "beta_cell", "corrections", "bounds")
        functions = [vars(function) for function in self.functions]
        return {"functions": functions} | {name: getattr(self, name) for name in names}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Layout":
        functions = [Function(**parts) for parts in tree["functions"]]
        fields: dict[str, Any] = tree | {"shape": tuple(tree["shape"]), "functions": functions}
        return cls(**fields)
