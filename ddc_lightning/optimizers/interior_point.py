"""A line-search barrier method, which also takes equality constraints.

It follows the direct algorithm of Waltz, Morales, Nocedal and Orban (2006) in outline: Newton steps
on the barrier problem's optimality conditions, a Hessian made positive on the constraints' null
space, a rule that keeps steps off the boundary, and an exact penalty to judge them by.
"""

from collections.abc import Iterable
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.optimizers.base import (
    BatchOptimizer,
    Differentiable,
    State,
    Status,
    is_negligible,
)
from ddc_lightning.optimizers.newton import NewtonModel, is_rounding

FEASIBLE = 1e-10  # the largest relative residual of a constraint that holds
_TRIES = 8
_SMALLEST, _LARGEST = 1e-13, 1e12  # of the damping
_LAST_BARRIER = 1e-10


@runtime_checkable
class Constrained(Protocol):
    """A criterion with variables of its own, one for each equality constraint.

    Its gradient and curvature are the Lagrangian's, along the constraints.
    """

    def linearize(self, theta: Tensor, starts: Tensor) -> Tensor:
        """Fix where steps begin. Return (S, 2) multiplier and penalty terms of the merit."""

    def move(self, theta: Tensor, lengths: Tensor, starts: Tensor) -> Tensor:
        """Follow θ, and remove the share `lengths` of the violation. Return the same terms."""

    def retreat(self, starts: Tensor) -> None:
        """Return to where the step began."""

    def violation(self, theta: Tensor, starts: Tensor) -> Tensor:
        """Return the (S,) largest relative residuals."""


class _Unconstrained:
    def linearize(self, theta: Tensor, starts: Tensor) -> Tensor:
        return theta.new_zeros(len(theta), 2)

    def move(self, theta: Tensor, lengths: Tensor, starts: Tensor) -> Tensor:
        return self.linearize(theta, starts)

    def retreat(self, starts: Tensor) -> None:
        """There are no variables to put back."""

    def violation(self, theta: Tensor, starts: Tensor) -> Tensor:
        return theta.new_zeros(len(theta))


class InteriorPoint(BatchOptimizer):
    """A fading logarithmic barrier keeps each network weight within `bound` of its first value.

    Linear parameters are free. A start that ends against the bound has stalled.
    """

    name = "interior_point"
    window = 20
    is_second_order = True
    lasting = ("centre", "barrier")

    def __init__(
        self,
        params: Iterable[Tensor],
        linear: Tensor,
        max_iterations: int = 1000,
        tolerance: float = 1e-3,
        time_limit: float | None = None,
        bound: float = 1000.0,
    ) -> None:
        if not isinstance(bound, int | float) or not bound > 0:
            raise InputError(f"optimizer.bound must be above 0, not {bound!r}.")
        super().__init__(params, linear, max_iterations, tolerance, time_limit)
        self._tightness = (~self.linear).to(self.theta) / bound

    def initial_state(self, theta: Tensor) -> State:
        ones = theta.new_ones(len(theta))
        state = {"centre": torch.zeros_like(theta), "scale": torch.zeros_like(theta)}
        return state | {"barrier": ones * torch.inf, "damping": ones}

    def advance(self, objective: Differentiable, state: State, starts: Tensor) -> Tensor:
        criterion = getattr(objective, "criterion", None)
        constraints = criterion if isinstance(criterion, Constrained) else _Unconstrained()
        theta, value = state["theta"], state["value"]
        model = self._barrier_model(objective, state, starts)
        solved = is_negligible(model.gain, value) & (
            constraints.violation(theta, starts) < FEASIBLE
        )
        moved = self._search(objective, constraints, state, starts, model, model.finite & ~solved)
        if moved.any():
            value[moved], state["gradient"][moved] = objective.value_and_gradient(
                theta[moved], starts[moved]
            )
        solved |= ~moved & is_rounding(model.gain, value)
        done = solved & ((state["barrier"] <= _LAST_BARRIER) | self.linear.all())
        state["barrier"] *= torch.where(model.gain < state["barrier"], 1e-3, 0.8)
        state["damping"][solved] = _SMALLEST

        # The objective may rise while the constraints are being restored.
        feasible = constraints.violation(theta, starts) < FEASIBLE
        flat = self.is_flat(state)
        state["history"][(flat & ~feasible) | (value > state["history"][:, -1])] = torch.inf
        stuck = state["damping"] > _LARGEST
        status = torch.where(stuck, Status.stalled, Status.running)
        status[feasible & (done | flat)] = Status.converged
        pressed = self._position(theta, state["centre"]).abs().amax(1) > 0.99
        status[pressed & (status == Status.converged)] = Status.stalled
        last = state["iterations"] + 1 >= self.max_iterations
        status[~feasible & (stuck | last)] = Status.infeasible
        status[~model.finite] = Status.not_finite
        return status

    def may_jump(self, objective: Differentiable, state: State) -> Tensor:
        """A jump would ignore the barrier, and leave the constraints' variables behind."""
        inside = self._position(state["theta"], state["centre"]).abs().amax(1) < 0.5
        return inside & (not isinstance(getattr(objective, "criterion", None), Constrained))

    def _position(self, theta: Tensor, centre: Tensor) -> Tensor:
        """Return where each parameter lies, with its bounds at ±1."""
        return (theta - centre) * self._tightness

    def _barrier_model(
        self, objective: Differentiable, state: State, starts: Tensor
    ) -> NewtonModel:
        theta, new = state["theta"], state["barrier"].isinf()
        state["centre"][new] = theta[new]
        state["barrier"] = torch.minimum(state["barrier"], 1e-2 * (1 + state["value"].abs()))
        position, weight = self._position(theta, state["centre"]), state["barrier"][:, None]
        above, below = self._tightness / (1 - position), self._tightness / (1 + position)
        hessian = objective.curvature(theta, starts, exact=True)
        gradient = state["gradient"] + weight * (above - below)
        walls = torch.diag_embed(weight * (above**2 + below**2))
        return NewtonModel.of(hessian + walls, gradient, state["scale"], self.linear)

    def _search(
        self,
        objective: Differentiable,
        constraints: Constrained,
        state: State,
        starts: Tensor,
        model: NewtonModel,
        wanted: Tensor,
    ) -> Tensor:
        """Backtrack along the damped Newton step of the `wanted` rows, and return which moved."""
        theta, damping, centre = state["theta"], state["damping"], state["centre"]

        def barrier(points: Tensor, rows: Tensor | slice) -> Tensor:
            position = self._position(points, centre[rows])
            return -state["barrier"][rows] * (-(position**2)).log1p().sum(1)

        step = -model.slopes / (model.bends.abs() + damping[:, None])
        direction = (model.axes @ step[..., None])[..., 0]
        terms = constraints.linearize(theta, starts)
        merit = state["value"] + terms.sum(1) + barrier(theta, slice(None))
        promised = terms[:, 1] - (step * model.slopes).sum(1)
        room = 1 - self._position(theta, centre) * direction.sign()
        lengths = (0.995 * room / (direction.abs() * self._tightness)).amin(1).clamp(max=1)
        moved, rows = torch.zeros_like(wanted), wanted.nonzero()[:, 0]
        for attempt in range(_TRIES):
            if not len(rows):
                break
            trial = theta[rows] + lengths[rows, None] * direction[rows]
            reached = constraints.move(trial, lengths[rows], starts[rows]).sum(1)
            reached += objective.value(trial, starts[rows]) + barrier(trial, rows)
            ratio = (merit[rows] - reached) / (lengths[rows] * promised[rows])
            better = ratio > 1e-4
            easier = 0.1 if self.linear.all() else 1 / 3
            damping[rows] *= torch.where(better, easier ** ((ratio > 0.3) * (attempt == 0)), 3.0)
            theta[rows[better]], moved[rows[better]] = trial[better], True
            rows = rows[~better]
            constraints.retreat(starts[rows])
            lengths[rows] /= 3
        damping.clamp_(min=_SMALLEST)
        return moved
