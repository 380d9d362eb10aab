"""The paper's optimal weights at a policy, for a basis of directions in which the cells may move.

Along a direction, the choice values move by dc = du + β F dV, and the optimal weights are
N(x) I(x) dc, where I is the information of one choice. They are whitened here, so the sum of
squared moments is on a χ² scale, and directions that the data cannot see are dropped.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_lightning.estimators.base import Fit
from ddc_lightning.estimators.gram import NULL_EIGENVALUE, inverse_root
from ddc_lightning.estimators.moments import Moments, Quadratic, Weights, column_blocks
from ddc_lightning.estimators.projections import fitted_states
from ddc_lightning.mdp.bellman import Solution
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.solvers import PolicySolver
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.layout import Layout

_FEW_CELLS = 600
_GUIDING_STARTS = 8


@dataclass(frozen=True, eq=False)
class Linearization:
    """The model near one policy. If β is estimated, `future` is F V: its effect on utilities."""

    problem: Problem
    layout: Layout
    choice_values: Tensor
    solver: PolicySolver
    future: Tensor | None

    @classmethod
    def at(cls, problem: Problem, layout: Layout, solution: Solution) -> "Linearization":
        solver = PolicySolver(problem.transitions, solution.policy, solution.beta)
        future = None
        if layout.beta_cell is not None:
            future = problem.transitions.expect(solution.relative_values[:, None])
        return cls(problem, layout, solution.choice_values, solver, future)

    def _utility_changes(self, directions: Tensor) -> Tensor:
        changes = self.layout.spread(directions)
        if self.future is not None:
            changes += self.future * directions[self.layout.beta_cell]
        return changes

    def scores(self, directions: Tensor) -> Tensor:
        """Return the (V, A, k) derivatives of log P in the fitted states, whitened."""
        problem, policy = self.problem, self.solver.policy
        states = fitted_states(problem)
        expected = problem.fit_counts.sum(1, keepdim=True) * policy
        blocks = column_blocks(directions.shape[1], policy.numel())
        rewards, sizes = [], []
        for columns in blocks:
            changes = self._utility_changes(directions[:, columns])
            rewards.append((policy[:, None] @ changes)[:, 0])
            sizes.append(expected.flatten() @ changes.square_().flatten(0, 1))
        value_changes = self.solver.primal(torch.cat(rewards, 1)).mul_(self.solver.beta)
        slopes = problem.shocks.scores(self.choice_values[states])
        scores = policy.new_empty(len(states), problem.n_actions, directions.shape[1])
        for columns in blocks:
            changes = self._utility_changes(directions[:, columns])
            changes += problem.transitions.expect(value_changes[:, columns])
            scores[..., columns] = slopes @ changes[states]
        rooted = (scores * expected[states].sqrt()[..., None]).flatten(0, 1)
        gram = rooted.T @ rooted
        del rooted
        # Measured against its size in the utilities, an effect that is rounding error stays small.
        return scores @ inverse_root(gram, torch.cat(sizes))[0]

    def weights(self, scores: Tensor) -> Weights:
        problem = self.problem
        states = fitted_states(problem)
        expected = (problem.fit_counts.sum(1, keepdim=True) * self.solver.policy)[states]
        slopes = problem.shocks.scores(self.choice_values[states])
        return Weights(states, (slopes.mT * expected[:, None]) @ scores, problem.n_states)

    def scoring_moments(self, cells: Tensor, directions: Tensor) -> Moments:
        """Return the moments that equal the likelihood's scores at the solved `cells`.

        They are the first-order conditions with ρ⁻¹(P) + Γ (f − P) as the log-odds, for the raw
        frequencies f. Summing scores gives the same offset without dividing by a tiny P.
        """
        scores = self.scores(directions)
        weights, policy = self.weights(scores), self.solver.policy
        rows = []
        for block in weights.on_utilities(policy, weights.duals(self.solver)):
            rows.append(self.layout.fold(block).T)
            if self.future is not None:
                rows[-1][:, self.layout.beta_cell] = (block * self.future).sum((0, 1))
        matrix = torch.cat(rows)
        total = self.problem.fit_counts[weights.states].flatten() @ scores.flatten(0, 1)
        criterion = Quadratic(matrix, total - matrix @ cells, weights.sizes(self.layout))
        return Moments(criterion, weights, policy, lambda: scores, efficient=True)


def basis(utility: Utility, fit: Fit, limit: int) -> Tensor:
    """Return (C, k) directions: every cell if they are few, else the best starts' leading ones."""
    n_cells = utility.layout.n_cells
    theta = fit.starts.theta[fit.members[:_GUIDING_STARTS]]
    if utility.is_parametric:
        return utility.derivatives(theta[:1])[0].T
    if n_cells <= max(_FEW_CELLS, limit):
        return torch.eye(n_cells, dtype=theta.dtype, device=theta.device)
    jacobians = utility.derivatives(theta)
    coefficients = jacobians[0, utility.linear].nonzero()[:, 1].tolist()
    scalars = sorted({*utility.layout.scalars.values(), *coefficients})
    stacked = jacobians.flatten(0, 1)
    stacked[:, scalars] = 0
    eigenvalues, vectors = torch.linalg.eigh(stacked @ stacked.T)
    kept = (eigenvalues > NULL_EIGENVALUE * eigenvalues[-1]).nonzero()[-limit:, 0]
    units = stacked.new_zeros(n_cells, len(scalars))
    units[scalars, range(len(scalars))] = 1
    return torch.cat([units, stacked.T @ (vectors[:, kept] * eigenvalues[kept].rsqrt())], 1)
