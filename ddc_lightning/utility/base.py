"""The interface of a utility, and sums of them.

A utility holds no parameter values. It maps a batch θ of shape (S, p), one row for each start,
to cells of shape (S, C). Its layout says how cells become utilities.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import add

import numpy as np
import torch
from torch import Tensor
from torch.func import grad, jacrev

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.cores import product
from ddc_lightning.utility.layout import Layout


class Utility(ABC):
    layout: Layout
    linear: Tensor  # (p,) mask of the parameters that are cells themselves
    ridge: Tensor  # (p,) penalty on each squared parameter, on the objective's scale
    is_parametric = False  # whether one best θ exists, and not a valley of near-equal ones
    has_kinks = False
    is_thread_safe = False  # whether several threads may take its derivatives at once
    ladder: Tensor | None = None  # (rungs, p) penalties that take the place of `ridge`, in turn
    centres: Tensor | None = None  # (rungs, p) values toward which they draw θ, in place of 0

    @abstractmethod
    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        """Draw the (p,) initial values of start number `start`."""

    @abstractmethod
    def cells(self, theta: Tensor) -> Tensor:
        """Map (S, p) to (S, C), in operations that autograd and vmap can follow."""

    @abstractmethod
    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        """Write the (S, p, C) derivatives of the cells into `out`, in its precision."""

    def pullback(self, theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return the cells, and the map from (S, C) weights on them to the (S, p) gradient."""
        if self.is_linear:  # autograd's first call imports half a second of libraries
            return self.cells(theta), lambda weights: weights @ self.derivatives(theta[:1])[0].T
        with torch.enable_grad():
            leaf = theta.detach().requires_grad_()
            traced = self.cells(leaf)
        if not traced.requires_grad:
            return traced, lambda _: torch.zeros_like(theta)
        return traced.detach(), lambda weights: torch.autograd.grad(traced, leaf, weights)[0]

    def bending(self, theta: Tensor, weights: Tensor) -> Tensor:
        """Return the (S, p, p) second derivatives of the cells, summed with (S, C) weights."""
        if self.is_linear:
            return theta.new_zeros(*theta.shape, self.n_parameters)

        def weighted(row: Tensor, row_weights: Tensor) -> Tensor:
            return self.cells(row[None])[0] @ row_weights

        # Start by start: a vmap over them leaves the cache, and takes twice as long.
        pairs = zip(theta, weights, strict=True)
        return torch.stack([jacrev(grad(weighted))(*pair) for pair in pairs])

    def sketch(self, rows: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a map from θ to (S, p, k) slopes J · rows′. It may be rough, to be quick."""
        return lambda theta: product(self.derivatives(theta), rows.T)

    def ridges(self, starts: Tensor) -> Tensor:
        """Return the (S, p) penalties of the starts with these numbers."""
        table = (self.ridge[None] if self.ladder is None else self.ladder).to(starts.device)
        return table[starts % len(table)]

    def departures(self, theta: Tensor, starts: Tensor) -> Tensor:
        """Return the (S, p) distances whose squares the ridges multiply."""
        if self.centres is None:
            return theta
        return theta - self.centres.to(theta)[starts % len(self.centres)]

    def as_released(self) -> "Utility":
        """Return the utility to which the weights of a checkpoint of release 0.1 belong."""
        return self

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
        self.has_kinks = any(term.has_kinks for term in self.terms)
        self.is_thread_safe = all(term.is_thread_safe or term.is_linear for term in self.terms)
        self.ladder, self.centres = joined_ladders(self.terms)

    def _split(self, theta: Tensor) -> list[tuple[Utility, Tensor]]:
        parts = theta.split([term.n_parameters for term in self.terms], -1)
        return list(zip(self.terms, parts, strict=True))

    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        return torch.cat([term.initial(generator, start) for term in self.terms])

    def cells(self, theta: Tensor) -> Tensor:
        return torch.cat([term.cells(part) for term, part in self._split(theta)], -1)

    def _by_term(self, weights: Tensor) -> tuple[Tensor, ...]:
        return weights.split([term.layout.n_cells for term in self.terms], -1)

    def pullback(self, theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        cells, pulls = zip(*(term.pullback(part) for term, part in self._split(theta)), strict=True)

        def pull(weights: Tensor) -> Tensor:
            pairs = zip(pulls, self._by_term(weights), strict=True)
            return torch.cat([own(part) for own, part in pairs], 1)

        return torch.cat(cells, 1), pull

    def bending(self, theta: Tensor, weights: Tensor) -> Tensor:
        out, first = theta.new_zeros(*theta.shape, self.n_parameters), 0
        for (term, part), own in zip(self._split(theta), self._by_term(weights), strict=True):
            rows = slice(first, first := first + term.n_parameters)
            out[:, rows, rows] = term.bending(part, own)
        return out

    def as_released(self) -> Utility:
        return SumUtility(*(term.as_released() for term in self.terms))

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


def joined_ladders(parts: Sequence[Utility]) -> tuple[Tensor | None, Tensor | None]:
    """Return the ladder and centres of parameters laid end to end. A start has one rung in all."""
    rungs = torch.arange(max(0 if part.ladder is None else len(part.ladder) for part in parts))
    if not len(rungs):
        return None, None
    ridges = [part.ridges(rungs) for part in parts]
    centres = [-part.departures(0 * own, rungs) for part, own in zip(parts, ridges, strict=True)]
    return torch.cat(ridges, 1), torch.cat(centres, 1)
