"""What an optimizer minimizes: a criterion of the cells, chained through a utility.

Everything is batched: θ is (S, p), and `starts` holds the S start numbers, for criteria that keep
something for each start. Criteria are on the scale of −2 × a log-likelihood.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import grad, jacrev

from ddc_lightning.utility.base import Utility

_BLOCK_ENTRIES = 1_500_000  # Jacobians are built this many entries at a time, to stay in cache


class Criterion(ABC):
    """A function of the (S, C) cells."""

    precision = torch.float64  # of the Jacobian that an approximate `curvature` needs
    is_quadratic = False  # if so, linear terms have a closed form, and `curvature` reads no cells

    @abstractmethod
    def value(self, cells: Tensor, starts: Tensor) -> Tensor:
        """Return the (S,) values: infinite where the criterion cannot be evaluated."""

    @abstractmethod
    def gradient(self, cells: Tensor, starts: Tensor) -> Tensor:
        """Return the (S, C) gradients."""

    @abstractmethod
    def curvature(self, cells: Tensor, starts: Tensor, jacobian: Tensor, exact: bool) -> Tensor:
        """Return J H J′ for the (S, p, C) Jacobian J.

        H is the Hessian in the cells if `exact`, and otherwise a positive semidefinite stand-in.
        """

    def begin(self, utility: Utility, theta: Tensor, starts: Tensor) -> Tensor:
        """Return the (S, p) initial values, with better linear parameters if some are at hand."""
        return theta

    def placed(self, utility: Utility, drawn: Tensor, descend: "Descend") -> Tensor:
        """Return where the (S, p) random starts should begin, given a way to try them out."""
        return drawn


# Minimizes a criterion from one (p,) θ, and returns the θ reached and the objective there.
Descend = Callable[[Criterion, Tensor], tuple[Tensor, float]]


class Objective:
    """The criterion as a function of θ, plus the ridge. A θ beyond a bound counts as at it."""

    def __init__(self, criterion: Criterion, utility: Utility) -> None:
        self.criterion, self.utility = criterion, utility

    def value(self, theta: Tensor, starts: Tensor) -> Tensor:
        theta = self.utility.bounded(theta)
        value = self.criterion.value(self.utility.cells(theta), starts) + self._penalty(theta)
        return value.nan_to_num(torch.inf, torch.inf)

    def _penalty(self, theta: Tensor) -> Tensor:
        return theta.square() @ self.utility.ridge.to(theta)

    def value_and_gradient(self, theta: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._with_gradient(self.utility.bounded(theta), starts)
        return value, gradient.masked_fill(self.utility.at_bound(theta) * gradient < 0, 0)

    def _with_gradient(self, theta: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = theta.detach().requires_grad_()
            traced = self.utility.cells(leaf)
        cells = traced.detach()
        value = self.criterion.value(cells, starts) + self._penalty(theta)
        (gradient,) = torch.autograd.grad(traced, leaf, self.criterion.gradient(cells, starts))
        gradient = gradient + 2 * self.utility.ridge.to(theta) * theta
        return value.nan_to_num(torch.inf, torch.inf), gradient

    def curvature(self, theta: Tensor, starts: Tensor, exact: bool = False) -> Tensor:
        """Return the (S, p, p) Hessian if `exact`, else its Gauss–Newton or Fisher stand-in."""
        utility, theta = self.utility, self.utility.bounded(theta)
        # A stand-in only steers the step, so a network's may be formed in single precision.
        rough = not exact and bool(utility.ridge.any())
        dtype = self.criterion.precision if rough else theta.dtype
        size = max(1, _BLOCK_ENTRIES // (utility.n_parameters * utility.layout.n_cells))
        blocks = []
        unread = self.criterion.is_quadratic and not exact
        at = theta.new_empty(len(theta), 0) if unread else utility.cells(theta)
        batches = (tensor.split(size) for tensor in (theta, starts, at))
        for rows, numbers, cells in zip(*batches, strict=True):
            jacobian = utility.derivatives(rows, dtype)
            block = self.criterion.curvature(cells, numbers, jacobian, exact)
            if exact and not utility.is_linear:
                block = block + self._bending(rows, self.criterion.gradient(cells, numbers))
            blocks.append(block)
        curvature = torch.cat(blocks) + torch.diag(2 * utility.ridge.to(theta))
        if not (sides := utility.at_bound(theta)).any():
            return curvature
        # A parameter that presses against its bound stays there while the rest move.
        pinned = sides * self._with_gradient(theta, starts)[1] < 0
        own = torch.diag_embed(curvature.diagonal(dim1=1, dim2=2).abs())
        return torch.where(pinned[:, None] | pinned[..., None], own, curvature)

    def _bending(self, theta: Tensor, weights: Tensor) -> Tensor:
        """Return the second derivatives of the cells, summed with these (S, C) weights."""

        def weighted(row: Tensor, row_weights: Tensor) -> Tensor:
            return self.utility.cells(row[None])[0] @ row_weights

        # Start by start: a vmap over them leaves the cache, and takes twice as long.
        pairs = zip(theta, weights, strict=True)
        return torch.stack([jacrev(grad(weighted))(*pair) for pair in pairs])
