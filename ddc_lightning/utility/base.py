"""The interface of a utility, and sums of them.

A utility holds no parameter values. It maps a batch θ of shape (S, p), one row for each start,
to cells of shape (S, C). Its layout says how cells become utilities.
"""

from abc import ABC, abstractmethod
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.utility.layout import Layout

_FEW_PARAMETERS = 30


class Utility(ABC):
    layout: Layout
    linear: Tensor  # (p,) mask of the parameters that are cells themselves
    ridge: Tensor  # (p,) penalty on each squared parameter, on the objective's scale

    @abstractmethod
    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        """Draw the (p,) initial values of start number `start`."""

    @abstractmethod
    def cells(self, theta: Tensor) -> Tensor:
        """Map (S, p) to (S, C), in operations that autograd and vmap can follow."""

    @abstractmethod
    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        """Write the (S, p, C) derivatives of the cells into `out`, in its precision."""

    def dead(self, theta: Tensor) -> Tensor:
        """Return which starts have a function that is zero everywhere, with no gradient."""
        return torch.zeros(len(theta), dtype=torch.bool, device=theta.device)

    def derivatives(self, theta: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return the (S, p, C) Jacobian."""
        out = theta.new_empty((*theta.shape, self.layout.n_cells), dtype=dtype)
        self.jacobian(theta, out)
        return out

    @property
    def n_parameters(self) -> int:
        return len(self.linear)

    @property
    def is_linear(self) -> bool:
        return bool(self.linear.all())

    @property
    def is_parametric(self) -> bool:
        """Whether there is one best θ to find, and not a network's valley of near-equal ones."""
        return self.is_linear or (not self.ridge.any() and self.n_parameters <= _FEW_PARAMETERS)

    def __add__(self, other: "Utility") -> "Utility":
        if not isinstance(other, Utility):
            raise InputError(
                f"A {type(other).__name__} cannot be added to a utility. Wrap a module in "
                "ModuleUtility, and an array in LinearUtility."
            )
        return SumUtility(self, other)


class SumUtility(Utility):
    """Terms added together, each with its own parameters and cells."""

    def __init__(self, *terms: Utility) -> None:
        self.terms: list[Utility] = [
            part for term in terms for part in getattr(term, "terms", [term])
        ]
        self.layout = reduce(add, (term.layout for term in self.terms))
        self.linear = torch.cat([term.linear for term in self.terms])
        self.ridge = torch.cat([term.ridge for term in self.terms])

    def _split(self, theta: Tensor) -> list[tuple[Utility, Tensor]]:
        parts = theta.split([term.n_parameters for term in self.terms], -1)
        return list(zip(self.terms, parts, strict=True))

    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        return torch.cat([term.initial(generator, start) for term in self.terms])

    def cells(self, theta: Tensor) -> Tensor:
        return torch.cat([term.cells(part) for term, part in self._split(theta)], -1)

    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        row = column = 0
        for term, part in self._split(theta):
            rows = out[:, row : row + term.n_parameters]
            end = column + term.layout.n_cells
            rows[..., :column] = 0
            rows[..., end:] = 0
            term.jacobian(part, rows[..., column:end])
            row, column = row + term.n_parameters, end

    def dead(self, theta: Tensor) -> Tensor:
        return torch.stack([term.dead(part) for term, part in self._split(theta)]).any(0)
