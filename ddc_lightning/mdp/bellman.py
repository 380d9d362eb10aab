"""Solve V = ν(u + β F V) by contractions, then Newton–Kantorovich steps.

The unknown is the relative value y, with y + β mean(y) = ν(u + β F y). It differs from V by a
constant and stays of the order of the utilities, so no digits are lost as β nears 1. If the
process can end, that constant matters, and y is V itself.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_lightning.errors import ConvergenceError
from ddc_lightning.mdp.ledger import counted_as
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.shocks import Shocks
from ddc_lightning.mdp.solvers import TOLERANCE as SOLVER_TOLERANCE
from ddc_lightning.mdp.solvers import PolicySolver
from ddc_lightning.mdp.sweep import backward_induction
from ddc_lightning.mdp.transitions import Transitions

TOLERANCE = 1e-12
_MAX_NEWTON_STEPS = 100
_CONTRACTIONS = 10
_INEXACT_STEPS = 20
_LOOSEST_STEP = 0.03


@dataclass(frozen=True, eq=False)
class Solution:
    """The solved model. `choice_values` are relative too, and masked where unavailable."""

    beta: float
    relative_values: Tensor
    choice_values: Tensor
    log_policy: Tensor
    converged: bool
    residual: float
    endless: bool = True

    @property
    def policy(self) -> Tensor:
        return self.log_policy.exp()

    @property
    def values(self) -> Tensor:
        if not self.endless:
            return self.relative_values
        return self.relative_values + self.beta * self.relative_values.mean() / (1 - self.beta)

    def log_likelihood(self, counts: Tensor) -> float:
        return float((counts * self.log_policy).sum())

    def checked(self) -> "Solution":
        if not self.converged:
            raise ConvergenceError(
                f"The Bellman equation was not solved: its residual is {self.residual:.1e}. "
                "Check the scale of the utilities."
            )
        return self


def solve_bellman(
    problem: Problem, utilities: Tensor, start: Tensor | None = None, beta: float | None = None
) -> Solution:
    """Solve at (X, A) utilities, from the relative values `start` of a nearby solution.

    Examples:
        Two equal actions are worth log 2 a period, through their shocks.

        >>> problem = Problem(torch.ones(2, 1, 1), [[1, 1]], beta=0.9)
        >>> solution = solve_bellman(problem, torch.zeros(1, 2, dtype=torch.float64))
        >>> round(float(solution.values), 3), solution.converged
        (6.931, True)
    """
    beta = problem.beta if beta is None else beta
    kernel, masked = problem.transitions, problem.mask(utilities)
    with counted_as(1):
        if (nodes := kernel.recurrent) is None:
            relative, values, residual = _fixed_point(kernel, problem.shocks, masked, beta, start)
        else:
            size, relative = nodes.n_states, utilities.new_zeros(problem.n_states)
            start = None if start is None else start[:size]
            relative[:size], _, residual = _fixed_point(
                nodes, problem.shocks, masked[:size], beta, start
            )
            values = masked + beta * kernel.expect(relative[:, None])[..., 0]
            level = kernel.level(relative[:size])
            relative = problem.shocks.surplus(values) - beta * level
            shift = beta * (kernel.level(relative) - level)  # from the nodes' mean to everyone's
            relative, values = relative - shift, values - beta * shift
    log_policy = problem.shocks.log_probabilities(values)
    converged = residual <= TOLERANCE and bool(torch.isfinite(log_policy).all())
    return Solution(beta, relative, values, log_policy, converged, residual, kernel.endless)


def _fixed_point(
    kernel: Transitions, shocks: Shocks, utilities: Tensor, beta: float, start: Tensor | None
) -> tuple[Tensor, Tensor, float]:
    """Return the relative values, the choice values and the residual, at masked utilities."""
    if not kernel.endless and kernel.has_no_cycles:
        relative, values = backward_induction(kernel.layers, utilities, beta, shocks.surplus)
        return relative, values, 0.0 if relative.sum().isfinite() else math.nan
    relative = utilities.new_zeros(kernel.n_states) if start is None else start
    contractions = _CONTRACTIONS if start is None else 0
    for step in range(contractions + _MAX_NEWTON_STEPS):
        values = utilities + beta * kernel.expect(relative[:, None])[..., 0]
        gap = shocks.surplus(values) - relative - beta * kernel.level(relative)
        residual = float(gap.abs().max() / (1 + relative.abs().max()))
        if not residual > TOLERANCE:
            break
        if step < contractions:
            relative = relative + gap - beta * kernel.level(gap) / (1 + beta)
            continue
        tolerance = _step_tolerance(residual, step - contractions)
        solver = PolicySolver(kernel, shocks.probabilities(values), beta, tolerance=tolerance)
        try:
            relative = relative + solver.primal(gap[:, None])[:, 0]
        except ConvergenceError:
            break
    return relative, values, residual


def _step_tolerance(residual: float, newton_step: int) -> float:
    """Solve a Newton step only as well as the next residual can show."""
    if newton_step >= _INEXACT_STEPS:
        return SOLVER_TOLERANCE  # exact steps are policy iteration, which converges from anywhere
    return min(_LOOSEST_STEP, max(residual, 0.1 * TOLERANCE / residual))
