"""The interface of a utility, and sums of them.

A utility holds no parameter values. It maps a batch θ of shape (S, p), one row for each start,
to cells of shape (S, C). Its layout says how cells become utilities.
"""

from abc import ABC, abstractmethod
from functools import cached_property, reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.utility.layout import Layout


class Utility(ABC):
    layout: Layout
    linear: Tensor  # (p,) mask of the parameters that are cells themselves
    ridge: Tensor  # (p,) penalty on each squared parameter, on the objective's scale
    is_parametric = False  # whether one best θ exists, and not a valley of near-equal ones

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

    @cached_property
    def lower(self) -> Tensor:
        """The (p,) least values of the parameters. Assign to it, or to `upper`, to bound them."""
        return torch.full_like(self.ridge, -torch.inf)

    @cached_property
    def upper(self) -> Tensor:
        return torch.full_like(self.ridge, torch.inf)

    def bounded(self, theta: Tensor) -> Tensor:
        return theta.clamp(self.lower.to(theta), self.upper.to(theta))

    def at_bound(self, theta: Tensor) -> Tensor:
        """Return −1 where a parameter is at its floor, 1 at its ceiling, and 0 between."""
        return (theta >= self.upper.to(theta)).to(theta) - (theta <= self.lower.to(theta)).to(theta)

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
        self.lower = torch.cat([term.lower for term in self.terms])
        self.upper = torch.cat([term.upper for term in self.terms])
        self.is_parametric = all(term.is_parametric for term in self.terms)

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
