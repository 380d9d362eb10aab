"""What the curvature says about a point: its scales, and whether it is a minimum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

State = dict[str, Tensor]

FLAT = 1e-13  # a curvature below this share of the largest is rounding error
_DAMPINGS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_LINEAR_SHARE = 1e-3  # lets linear parameters follow a network's weights at once


class Differentiable(Protocol):
    """An objective over (S, p) rows, whose start numbers are `starts`."""

    def value(self, theta: Tensor, starts: Tensor) -> Tensor: ...

    def value_and_gradient(self, theta: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]: ...

    def curvature(self, theta: Tensor, starts: Tensor, exact: bool = False) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class NewtonModel:
    """A move of `axes` · s changes the objective by about Σ slope · s + bend · s² / 2.

    `bends` are in rising order. `gain` is what a full Newton step promises: infinite at a saddle.
    """

    axes: Tensor
    slopes: Tensor
    bends: Tensor
    gain: Tensor
    finite: Tensor

    @classmethod
    def of(cls, hessian: Tensor, gradient: Tensor, scale: Tensor, linear: Tensor) -> "NewtonModel":
        """Measure s in units of `scale`, which is first raised to the curvatures seen here."""
        finite = (hessian.sum(2) + gradient).isfinite().all(1)
        hessian = torch.where(finite[:, None, None], hessian, 0)
        sizes = typical_curvatures(hessian, linear)
        if not linear.all():
            sizes[:, linear] *= _LINEAR_SHARE
        units = torch.where(scale.clamp_(min=sizes) > 0, scale, 1.0).rsqrt()
        bends, axes = torch.linalg.eigh(hessian * units[:, None] * units[..., None])
        slopes = ((gradient * units)[:, None] @ axes)[:, 0]
        floor = FLAT * bends.abs().amax(1, keepdim=True).clamp(min=1e-100)
        bends = torch.where(bends > -1e4 * floor, torch.maximum(bends, floor), bends)
        gain = torch.where(finite & (bends[:, 0] > 0), (slopes**2 / bends).sum(1) / 2, torch.inf)
        return cls(units[..., None] * axes, slopes, bends, gain, finite)


def typical_curvatures(curvature: Tensor, linear: Tensor) -> Tensor:
    """Return (S, p) sizes: its own for a linear parameter, and one for all network weights."""
    diagonal = curvature.diagonal(dim1=1, dim2=2).abs()
    shared = (diagonal * ~linear).sum(1, keepdim=True) / (~linear).sum().clamp(min=1)
    return torch.where(linear, diagonal, shared)


def damped_inverse(curvature: Tensor, damping: Tensor | float, linear: Tensor) -> Tensor:
    """Invert the curvature plus `damping` times its typical sizes. Failure gives NaN."""
    sizes = typical_curvatures(curvature, linear)
    units = torch.where(sizes > 0, sizes, 1.0).rsqrt()
    outer = units[:, None] * units[..., None]
    system = curvature * outer + torch.diag_embed(damping * torch.ones_like(units))
    bends, axes = torch.linalg.eigh(system.nan_to_num(0, 0, 0))
    # Rounding error, which is large in single precision, must not make it indefinite.
    inverse = outer * (axes / bends.abs().clamp(min=FLAT)[:, None] @ axes.mT)
    return torch.where(system.isfinite(), inverse, torch.nan)


def is_rounding(decrease: Tensor, value: Tensor) -> Tensor:
    """Return where a gain is too small for the objective's own rounding error to confirm."""
    return decrease < 1e-9 * (1 + value.abs())


def is_minimum(
    objective: Differentiable,
    state: State,
    starts: Tensor,
    rows: Tensor,
    linear: Tensor,
    worthwhile: Callable[[Tensor], Tensor],
) -> Tensor:
    """Judge the `rows` at which a gradient method has slowed down, by Gauss–Newton steps.

    A full step must promise next to nothing. For a network it is enough that no damped step
    lowers the objective by a `worthwhile` amount.
    """
    theta, value, gradient = (state[name][rows] for name in ("theta", "value", "gradient"))
    curvature = objective.curvature(theta, starts[rows])

    def step(damping: Tensor | float) -> Tensor:
        return -(damped_inverse(curvature, damping, linear) @ gradient[..., None])[..., 0]

    exact = is_rounding((step(FLAT) * gradient).sum(1).abs() / 2, value)
    if linear.all():
        return exact
    steps = [step(torch.where(linear, FLAT, damping)) for damping in _DAMPINGS]
    reached = torch.stack([objective.value(theta + s.nan_to_num(), starts[rows]) for s in steps])
    return exact | ((value - reached.amin(0) < worthwhile(value)) & steps[0].isfinite().all(1))
