"""What an optimizer minimizes: a criterion of the cells, chained through a utility.

Everything is batched: θ is (S, p), and `starts` holds the S start numbers, for criteria that keep
something for each start. Criteria are on the scale of −2 × a log-likelihood.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor

from ddc_lightning.estimators.steering import Steering
from ddc_lightning.mdp.cores import n_cores, shared_out
from ddc_lightning.mdp.device import work_device
from ddc_lightning.utility.base import Utility

_BLOCK_ENTRIES = 600_000  # Jacobians are built this many entries at a time, to stay in cache
_SHARED_ENTRIES = 150_000  # fewer are not worth a core of their own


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

    def value_and_gradient(self, cells: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        return self.value(cells, starts), self.gradient(cells, starts)

    def begin(self, utility: Utility, theta: Tensor, starts: Tensor) -> Tensor:
        """Return the (S, p) initial values, with better linear parameters if some are at hand."""
        return theta

    def placed(self, utility: Utility, drawn: Tensor, descend: "Descend") -> Tensor:
        """Return where the (S, p) random starts should begin, given a way to try them out."""
        return drawn


# Minimizes a criterion from one (p,) θ, and returns the θ reached and the objective there.
Descend = Callable[[Criterion, Tensor], tuple[Tensor, float]]


def _on_device(method: Callable[..., Any]) -> Callable[..., Any]:
    """Evaluate on the objective's device, and answer on that of θ."""

    @wraps(method)
    def moved(self: "Objective", theta: Tensor, starts: Tensor, *more: Any, **named: Any) -> Any:
        if self.device is None:
            return method(self, theta, starts, *more, **named)
        found = method(self, theta.to(self.device), starts.to(self.device), *more, **named)
        if isinstance(found, Tensor):
            return found.to(theta.device)
        return tuple(part.to(theta.device) for part in found)

    return moved


class Objective:
    """The criterion as a function of θ, plus the ridge. A θ beyond a bound counts as at it."""

    def __init__(self, criterion: Criterion, utility: Utility) -> None:
        self.criterion, self.utility, self.has_kinks = criterion, utility, utility.has_kinks
        self.has_cheap_gradient = criterion.is_quadratic
        # Other criteria keep state for each start, and a user's module may keep its own.
        self.is_shared = criterion.is_quadratic and utility.is_thread_safe
        self._steering: Steering | None = None
        self.device: torch.device | None = None
        if (device := work_device()).type != "cpu" and self.is_shared and not utility.is_linear:
            quadratic: Any = criterion
            self.criterion, self.device, self.is_shared = quadratic.on(device), device, False

    @_on_device
    def value(self, theta: Tensor, starts: Tensor) -> Tensor:
        theta = self.utility.bounded(theta)
        value = self.criterion.value(self.utility.cells(theta), starts)
        return self._penalized(value, theta, starts)

    def _penalized(self, value: Tensor, theta: Tensor, starts: Tensor) -> Tensor:
        return (value + self._penalties(theta, starts).sum(1)).nan_to_num(torch.inf, torch.inf)

    def _penalties(self, theta: Tensor, starts: Tensor) -> Tensor:
        return self.utility.ridges(starts) * self.utility.departures(theta, starts).square()

    @_on_device
    def value_and_gradient(self, theta: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        parts = self._in_parts(self._with_gradient, self.utility.bounded(theta), starts, 25)
        value, gradient = map(torch.cat, zip(*parts, strict=True))
        return value, gradient.masked_fill(self.utility.at_bound(theta) * gradient < 0, 0)

    def _in_parts(
        self, work: Callable[[Tensor, Tensor], Any], theta: Tensor, starts: Tensor, depth: int
    ) -> list[Any]:
        """Split the starts for the cache and the cores, if each cell needs `depth` numbers."""
        if not theta.is_cpu:
            return [work(theta, starts)]
        entries = max(1, len(theta) * self.utility.layout.n_cells * depth)
        cores = min(n_cores(), 1 + entries // _SHARED_ENTRIES) if self.is_shared else 1
        count = max(1, min(len(theta), cores * math.ceil(entries / (cores * _BLOCK_ENTRIES))))
        parts = list(zip(theta.tensor_split(count), starts.tensor_split(count), strict=True))
        if cores == 1:
            return [work(*part) for part in parts]
        return shared_out(lambda part: work(*part), parts)

    def _with_gradient(self, theta: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        utility = self.utility
        cells, pull = utility.pullback(theta)
        value, gradient = self.criterion.value_and_gradient(cells, starts)
        gradient = pull(gradient) + 2 * utility.ridges(starts) * utility.departures(theta, starts)
        return self._penalized(value, theta, starts), gradient

    @_on_device
    def curvature(self, theta: Tensor, starts: Tensor, exact: bool = False) -> Tensor:
        """Return the (S, p, p) Hessian if `exact`, else its Gauss–Newton or Fisher stand-in."""
        utility, theta = self.utility, self.utility.bounded(theta)
        steered = self.criterion.is_quadratic and utility.ladder is not None
        if steered and not exact and self._steering is None:
            quadratic: Any = self.criterion
            self._steering = Steering(quadratic, utility, theta)
        work = partial(self._unpenalized, exact=exact)
        curvature = torch.cat(self._in_parts(work, theta, starts, utility.n_parameters))
        curvature.diagonal(dim1=1, dim2=2).add_(2 * utility.ridges(starts))
        if not (sides := utility.at_bound(theta)).any():
            return curvature
        # A parameter that presses against its bound stays there while the rest move.
        pinned = sides * self._with_gradient(theta, starts)[1] < 0
        own = torch.diag_embed(curvature.diagonal(dim1=1, dim2=2).abs())
        return torch.where(pinned[:, None] | pinned[..., None], own, curvature)

    def _unpenalized(self, theta: Tensor, starts: Tensor, exact: bool) -> Tensor:
        utility, criterion = self.utility, self.criterion
        unread = criterion.is_quadratic and not exact
        if self._steering is not None and not exact:
            return self._steering(theta)
        # A stand-in only steers the step, so with a fixed ridge it may be in single precision.
        rough = not exact and utility.ladder is None and bool(utility.ridge[~utility.linear].any())
        jacobian = utility.derivatives(theta, criterion.precision if rough else theta.dtype)
        cells = theta.new_empty(len(theta), 0) if unread else utility.cells(theta)
        curvature = criterion.curvature(cells, starts, jacobian, exact)
        if exact and not utility.is_linear:
            return curvature + utility.bending(theta, criterion.gradient(cells, starts))
        return curvature

    def assess(self, theta: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the objective without the networks' ridge R, and the effective parameters.

        With curvature H, a parameter counts for 1 − Rᵢ (H⁻¹)ᵢᵢ: the share that the data set.
        """
        ridges, half = self.utility.ridges(starts), self.curvature(theta, starts) / 2
        diagonal = half.diagonal(dim1=1, dim2=2)
        diagonal += 1e-10 * diagonal + (diagonal == 0)  # linear terms may be collinear, or idle
        inverse = torch.linalg.inv_ex(half).inverse.diagonal(dim1=1, dim2=2)
        smoothing = self._penalties(theta, starts)[:, ~self.utility.linear].sum(1)
        return self.value(theta, starts) - smoothing, (1 - ridges * inverse).sum(1)
