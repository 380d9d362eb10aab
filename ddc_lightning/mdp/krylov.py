"""BiCGSTAB for a block of right-hand sides, each column with its own step lengths."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]

MAX_STEPS = 500
_SINGLE_TOLERANCE = 1e-5  # what float32 can reach
_IDLE, _IDLE_STEPS = 0.01, 3  # restart once a squared residual has moved this little, this often


def bicgstab(
    operator: Operator,
    rhs: Tensor,
    tolerance: float,
    max_steps: int = MAX_STEPS,
    precondition: Operator | None = None,
) -> Tensor:
    """Return an estimate of operator⁻¹ rhs, for (X, k) columns. The caller checks it.

    A step takes two products. The preconditioner acts on the right, and may be inexact.
    """
    solution, residual, direction = torch.zeros_like(rhs), rhs.clone(), rhs.clone()
    scratch = torch.empty_like(rhs)

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return torch.mul(left, right, out=scratch).sum(0)

    if rhs.dtype == torch.float32:
        tolerance = max(tolerance, _SINGLE_TOLERANCE)
    squares = dot(rhs, rhs)
    target = tolerance**2 * squares
    # The usual shadow vector, rhs itself, breaks down on cycles and on sparse right-hand sides.
    generator = torch.Generator().manual_seed(0)

    def draw_shadow() -> Tensor:
        return torch.rand(len(rhs), generator=generator, dtype=rhs.dtype).to(rhs.device) - 0.5

    shadow = draw_shadow()
    rho, active, idle = shadow @ residual, target > 0, torch.zeros_like(target)
    for _ in range(max_steps):
        if not active.any():
            break
        step = precondition(direction) if precondition else direction
        image = operator(step)
        slope = shadow @ image
        alpha = _ratio(rho, slope, active)
        solution.addcmul_(step, alpha)
        residual.addcmul_(image, -alpha)
        step = precondition(residual) if precondition else residual
        second = operator(step)
        omega = _ratio(dot(second, residual), dot(second, second), active)
        solution.addcmul_(step, omega)
        residual.addcmul_(second, -omega)
        before, squares = squares, dot(residual, residual)
        active = squares > target
        idle = torch.where(active & ((squares - before).abs() < _IDLE * before), idle + 1, 0)
        if idle.max() >= _IDLE_STEPS:  # an inexact preconditioner has broken the recurrence
            shadow = draw_shadow()
            rho = shadow @ residual
            direction.copy_(residual)
            idle.zero_()
            continue
        rho = shadow @ residual
        direction.addcmul_(image, -omega)
        torch.addcmul(residual, direction, _ratio(rho, slope * omega, active), out=direction)
    return solution


def _ratio(numerator: Tensor, denominator: Tensor, active: Tensor) -> Tensor:
    """Divide, but leave finished columns, and those that break down, where they are."""
    return torch.where(active & (denominator != 0), numerator / denominator, 0)
