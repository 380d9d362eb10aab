"""The UFXP quadratic: first-order conditions, projected by weights Z and folded onto the cells.

At a policy P the choice values are c = u + β F V, with V = Σ_a P_a u_a + ε(P) + β F_P V. Each of
the m columns of Z is an (X, A) array that sums to zero over the actions, so no action is singled
out as the reference. With the dual λ of w = −β Σ_a F_a′ Z_a, a moment is

    Z · (ρ⁻¹(P) − c)  =  Z · ρ⁻¹(P) + λ′ε(P) + (P λ − Z) · u,

which is affine in the cells: b + M φ.
"""

import torch
from torch import Tensor

from ddc_lightning.estimators.objective import Criterion
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.solvers import PolicySolver
from ddc_lightning.utility.layout import Layout


class Quadratic(Criterion):
    """‖b + M φ‖². The offset b is (m,), or (S, m) to give each start its own."""

    precision = torch.float32

    def __init__(self, matrix: Tensor, offset: Tensor) -> None:
        self.matrix, self.offset = matrix, offset
        self._transposes = {
            dtype: matrix.T.to(dtype).contiguous() for dtype in (torch.float32, torch.float64)
        }

    def residuals(self, cells: Tensor, starts: Tensor) -> Tensor:
        offset = self.offset if self.offset.ndim == 1 else self.offset[starts]
        return offset + cells @ self._transposes[cells.dtype]

    def value(self, cells: Tensor, starts: Tensor) -> Tensor:
        return self.residuals(cells, starts).square().sum(1)

    def gradient(self, cells: Tensor, starts: Tensor) -> Tensor:
        return 2 * self.residuals(cells, starts) @ self.matrix

    def curvature(self, cells: Tensor, starts: Tensor, jacobian: Tensor, exact: bool) -> Tensor:
        slopes = (jacobian @ self._transposes[jacobian.dtype]).to(cells.dtype)
        return 2 * slopes @ slopes.mT

    def shifted(self, shifts: Tensor) -> "Quadratic":
        return Quadratic(self.matrix, self.offset + shifts)


def solve_duals(solver: PolicySolver, weights: Tensor) -> Tensor:
    """Return the (X, m) duals of (X, A, m) weights."""
    return solver.dual(-solver.beta * solver.transitions.push(weights))


def utility_weights(policy: Tensor, weights: Tensor, duals: Tensor) -> Tensor:
    """Return P λ − Z: how each moment depends on the (X, A) utilities."""
    return (policy[..., None] * duals[:, None]).sub_(weights)


def fold(problem: Problem, layout: Layout, weights: Tensor, duals: Tensor) -> tuple[Tensor, Tensor]:
    """Return M and b for these weights and their duals at the problem's own CCPs."""
    log_odds = problem.shocks.inverse(problem.ccp) * problem.available
    offset = log_odds.flatten() @ weights.flatten(0, 1)
    offset += problem.shocks.expected_shock(problem.ccp) @ duals
    return layout.fold(utility_weights(problem.ccp, weights, duals)).T, offset
