"""Levenberg–Marquardt for least squares, which is damped Fisher scoring for a likelihood."""

import torch
from torch import Tensor

from ddc_lightning.optimizers.base import (
    BatchOptimizer,
    Differentiable,
    State,
    Status,
    is_negligible,
)
from ddc_lightning.optimizers.newton import is_rounding

_TRIES = 6
_SMALLEST, _LARGEST = 1e-13, 1e12
_LINEAR_SHARE = 1e-3


class LevenbergMarquardt(BatchOptimizer):
    """Solves (H + μ D) step = −g, with Nielsen's update of the damping μ.

    D is one number for all network weights. Linear parameters are damped far less, so that they
    follow the weights at once, as in variable projection.
    """

    name = "lm"
    is_second_order = True
    _quickest_fall = 1 / 3

    def initial_state(self, theta: Tensor) -> State:
        return {"damping": theta.new_ones(len(theta)), "scale": theta.new_zeros(len(theta))}

    def relax(self, slack: float) -> None:
        """Reach a network's usual damping in a few steps, so that a short window can judge it.

        Beginning at that damping would be quicker still, but ends at worse minima on large panels.
        """
        super().relax(slack)
        self._quickest_fall, self.window = 0.15, 6
        self.rows["history"] = self.rows["history"][:, : self.window].clone()

    def advance(self, objective: Differentiable, state: State, starts: Tensor) -> Tensor:
        theta, value, gradient = state["theta"], state["value"], state["gradient"]
        curvature = objective.curvature(theta, starts)
        diagonal = curvature.diagonal(dim1=1, dim2=2)
        typical = (diagonal * ~self.linear).mean(1)
        state["scale"] = torch.maximum(state["scale"], typical)
        metric = torch.where(self.linear, _LINEAR_SHARE * diagonal, state["scale"][:, None])
        metric = torch.where(metric > 0, metric, 1.0)

        def solve(rows: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
            """Return the steps, NaN where there is none, and the decreases that they promise."""
            shift = damping[:, None] * metric[rows] + _SMALLEST * diagonal[rows]
            system = curvature.index_select(0, rows)
            system.diagonal(dim1=1, dim2=2).add_(shift)
            factor, failed = torch.linalg.cholesky_ex(system.mT)
            step = -torch.cholesky_solve(gradient[rows, :, None], factor)[..., 0]
            step[failed > 0] = torch.nan
            return step, (step * (shift * step - gradient[rows])).sum(1) / 2

        status = torch.zeros_like(value)
        damping, moved = state["damping"], torch.zeros_like(value, dtype=torch.bool)
        rows = torch.arange(len(theta), device=theta.device)
        # Most trials are accepted, so a cheap gradient is best taken along with the value.
        fused, slopes = getattr(objective, "has_cheap_gradient", False), torch.empty_like(gradient)
        for attempt in range(_TRIES):
            step, promised = solve(rows, damping[rows])
            small = promised < 1e-7 * (1 + value[rows].abs())
            if small.any():  # heavy damping makes any step small, so judge by an undamped one
                full, gain = solve(rows[small], torch.full_like(promised[small], _SMALLEST))
                done = is_negligible(gain, value[rows[small]])
                done |= is_rounding(gain, value[rows[small]]) & (attempt > 0)
                finished = rows[small][done]
                if self.linear.all():
                    theta[finished] += full[done]
                status[finished] = Status.converged
                going = status[rows] == Status.running
                rows, step, promised = rows[going], step[going], promised[going]
                if not len(rows):
                    break
            trial = theta[rows] + step.nan_to_num()
            if fused:
                reached, slopes[rows] = objective.value_and_gradient(trial, starts[rows])
            else:
                reached = objective.value(trial, starts[rows])
            ratio = (value[rows] - reached) / promised
            better = ratio > 0
            fall = 0.1 if self.linear.all() else self._quickest_fall
            change = (1 - (2 * ratio - 1) ** 3).clamp(min=fall)
            damping[rows] *= torch.where(better, change, 2.0 ** (attempt + 1))
            theta[rows[better]], moved[rows[better]] = trial[better], True
            value[rows[better]], rows = reached[better], rows[~better]
            if not len(rows):
                break
        damping.clamp_(min=_SMALLEST)
        status[damping > _LARGEST] = Status.stalled
        status[~diagonal.isfinite().all(1)] = Status.not_finite
        if fused:
            gradient[moved] = slopes[moved]
        elif moved.any():
            gradient[moved] = objective.value_and_gradient(theta[moved], starts[moved])[1]
        return status
