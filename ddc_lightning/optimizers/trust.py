"""Trust-region Newton with the exact Hessian."""

import torch
from torch import Tensor

from ddc_lightning.optimizers.base import (
    BatchOptimizer,
    Differentiable,
    State,
    Status,
    is_negligible,
)
from ddc_lightning.optimizers.newton import NewtonModel, is_rounding

_TRIES = 6
_SMALLEST_RADIUS = 1e-9


class TrustRegion(BatchOptimizer):
    """Minimizes the second-order model within a ball, exactly, by its eigenvectors.

    The ball is measured in units of the largest curvatures seen, so the units of θ do not matter.
    """

    name = "trust"
    window = 20
    is_second_order = True

    def initial_state(self, theta: Tensor) -> State:
        return {"radius": theta.new_zeros(len(theta)), "scale": torch.zeros_like(theta)}

    def advance(self, objective: Differentiable, state: State, starts: Tensor) -> Tensor:
        theta, value, gradient = state["theta"], state["value"], state["gradient"]
        hessian = objective.curvature(theta, starts, exact=True)
        model = NewtonModel.of(hessian, gradient, state["scale"], self.linear)
        axes, slopes, bends, gain, finite = vars(model).values()

        status = torch.where(finite, Status.running, Status.not_finite)
        done = is_negligible(gain, value)
        radius = torch.where(state["radius"] > 0, state["radius"], (1 + value.abs()).sqrt())
        moved, rows = torch.zeros_like(done), (finite & ~done).nonzero()[:, 0]
        for _ in range(_TRIES):
            if not len(rows):
                break
            step = _best_in_ball(bends[rows], slopes[rows], radius[rows])
            promised = -(step * (slopes[rows] + bends[rows] * step / 2)).sum(1)
            trial = theta[rows] + (axes[rows] @ step[..., None])[..., 0]
            ratio = (value[rows] - objective.value(trial, starts[rows])) / promised
            length, better = step.norm(dim=1), ratio > 0
            wider = torch.maximum(radius[rows], 2 * length * (ratio > 0.75))
            radius[rows] = torch.where(ratio > 0.25, wider, length / 4)
            theta[rows[better]], moved[rows[better]] = trial[better], True
            done[rows] = ~better & is_rounding(gain[rows], value[rows])
            rows = rows[~better & ~done[rows]]
        if self.linear.all():
            theta[done] -= (axes[done] @ (slopes / bends)[done, :, None])[..., 0]
        state["radius"] = radius
        status[finite & (radius < _SMALLEST_RADIUS)] = Status.stalled
        status[done] = Status.converged
        if moved.any():
            value[moved], gradient[moved] = objective.value_and_gradient(
                theta[moved], starts[moved]
            )
        return status


def _best_in_ball(bends: Tensor, slopes: Tensor, radius: Tensor) -> Tensor:
    """Minimize Σ slope · s + bend · s² / 2 over ‖s‖ ≤ radius, for `bends` in rising order."""
    radius, indefinite = radius[:, None], bends[:, :1] < 0
    # A slight slope along the most negative bend leads off a saddle point.
    slight = 1e-10 * radius * bends[:, :1]
    first = torch.where(indefinite & (slopes[:, :1].abs() < -slight), slight, slopes[:, :1])
    slopes = torch.cat([first, slopes[:, 1:]], 1)
    bends = bends - bends[:, :1].clamp(max=0)
    shift = (slopes.abs() / radius - bends).amax(1, keepdim=True).clamp(min=0)
    for _ in range(50):  # Newton's method on 1 / ‖s‖ rises to the root from below
        step = -slopes / (bends + shift)
        length = step.norm(dim=1, keepdim=True)
        if not (length > 1.01 * radius).any():
            break
        rate = (step**2 / (bends + shift)).sum(1, keepdim=True)
        shift += ((length / radius - 1) * length**2 / rate).nan_to_num().clamp(min=0)
    return step
