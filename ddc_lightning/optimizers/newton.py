"""What the curvature says about a point: its scales, and whether it is a minimum."""

import torch
from torch import Tensor

from ddc_lightning.optimizers.base import Differentiable, State

FLAT = 1e-13  # a curvature below this share of the largest is rounding error
_DAMPINGS = (1.0, 1e-2, 1e-4)


def typical_curvatures(curvature: Tensor, linear: Tensor) -> Tensor:
    """Return (S, p) sizes: its own for a linear parameter, and one for all network weights."""
    diagonal = curvature.diagonal(dim1=1, dim2=2).abs()
    shared = (diagonal * ~linear).sum(1, keepdim=True) / (~linear).sum().clamp(min=1)
    return torch.where(linear, diagonal, shared)


def is_rounding(decrease: Tensor, value: Tensor) -> Tensor:
    """Return where a gain is too small for the objective's own rounding error to confirm."""
    return decrease < 1e-9 * (1 + value.abs())


def is_minimum(
    objective: Differentiable,
    state: State,
    starts: Tensor,
    rows: Tensor,
    linear: Tensor,
    share: float,
) -> Tensor:
    """Judge the `rows` at which a gradient method has slowed down, by Gauss–Newton steps.

    A full step must promise next to nothing. For a network it is enough that no damped step
    lowers the objective by `share` of it.
    """
    theta, value, gradient = (state[name][rows] for name in ("theta", "value", "gradient"))
    curvature = objective.curvature(theta, starts[rows])
    sizes = typical_curvatures(curvature, linear)
    sizes = torch.where(sizes > 0, sizes, 1.0)

    def step(damping: Tensor | float) -> Tensor:
        system = curvature + torch.diag_embed(damping * sizes)
        return -torch.linalg.solve_ex(system, gradient)[0]

    exact = is_rounding((step(FLAT) * gradient).sum(1).abs() / 2, value)
    if linear.all():
        return exact
    steps = [step(torch.where(linear, FLAT, damping)) for damping in _DAMPINGS]
    reached = torch.stack([objective.value(theta + s.nan_to_num(), starts[rows]) for s in steps])
    return exact | (value - reached.amin(0) < share * value.abs())
