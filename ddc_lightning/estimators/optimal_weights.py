"""The paper's optimal weights at a policy, for a basis of directions in which the cells may move.

Along a direction, the choice values move by dc = du + β F dV, and the optimal weights are
N(x) I(x) dc, where I is the information of one choice. They are whitened here, so the sum of
squared moments is on a χ² scale, and directions that the data cannot see are dropped.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.estimators.base import Fit
from ddc_lightning.estimators.gram import NULL_EIGENVALUE, inverse_root
from ddc_lightning.estimators.kernel_error import KernelError
from ddc_lightning.estimators.moments import Moments, Quadratic, Weights, column_blocks
from ddc_lightning.estimators.projections import fitted_states
from ddc_lightning.mdp.bellman import Solution
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.solvers import TOLERANCE, PolicySolver
from ddc_lightning.mdp.tensors import mixed_rows
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.layout import Layout

FEW_CELLS = 600
_GUIDING_STARTS = 8
_SURPRISE = 0.1  # of a moment's sampling variance


@dataclass(frozen=True, eq=False)
class Linearization:
    """The model near one policy: a solved model's, or the first stage's at some `cells`.

    A direction has C entries for the cells. It may have K more, for an error in the kernel.
    """

    problem: Problem
    layout: Layout
    choice_values: Tensor
    solver: PolicySolver
    cells: Tensor | None = None
    solved_values: Tensor | None = None

    @classmethod
    def at(
        cls, problem: Problem, layout: Layout, solution: Solution, tolerance: float = TOLERANCE
    ) -> "Linearization":
        solver = PolicySolver(problem.transitions, solution.policy, solution.beta, True, tolerance)
        return cls(problem, layout, solution.choice_values, solver, None, solution.relative_values)

    @classmethod
    def at_first_stage(cls, problem: Problem, layout: Layout, cells: Tensor) -> "Linearization":
        solver = PolicySolver(problem.transitions, problem.ccp, layout.beta(cells, problem.beta))
        return cls(problem, layout, problem.shocks.inverse(problem.ccp), solver, cells)

    @cached_property
    def values(self) -> Tensor:
        if self.solved_values is not None:
            return self.solved_values
        assert self.cells is not None
        rewards = self.solver.policy * (self.layout.utilities(self.cells) - self.choice_values)
        return self.solver.primal(rewards.sum(1, keepdim=True))[:, 0]

    @cached_property
    def error(self) -> KernelError:
        return KernelError(self.problem, self.values, self.solver.beta)

    @cached_property
    def states(self) -> Tensor:
        return fitted_states(self.problem)

    @cached_property
    def expected(self) -> Tensor:
        """The (X, A) counts that the policy predicts."""
        return self.problem.fit_counts.sum(1, keepdim=True) * self.solver.policy

    @cached_property
    def _fitted_values(self) -> Tensor:
        return self.choice_values[self.states]

    @cached_property
    def _future(self) -> Tensor:
        """F V, through which β acts like a utility."""
        return self.problem.transitions.expect(self.values[:, None])

    def utility_changes(self, directions: Tensor) -> Tensor:
        cells, normals = directions[: self.layout.n_cells], directions[self.layout.n_cells :]
        changes = self.layout.spread(cells)
        if self.layout.beta_cell is not None:
            changes += self._future * cells[self.layout.beta_cell]
        return changes.add_(self.error.utilities(normals)) if normals.any() else changes

    def choice_changes(self, directions: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return dc = du + β F dV in these states, and each direction's sum of squares in du.

        Measured against the latter, an effect that is rounding error stays small.
        """
        problem, policy, loading = self.problem, self.solver.policy, self.layout.loading
        is_static = self.solver.beta == 0
        if len(directions) == self.layout.n_cells and self.layout.beta_cell is None:
            # Only the rewards are needed in every state, and they take no (X, A, k) array.
            cells = directions.cpu().numpy()
            pairs = np.arange(policy.numel()).reshape(policy.shape)[states.cpu().numpy()]
            result = (
                torch.from_numpy(loading[pairs.ravel()] @ cells)
                .to(policy)
                .unflatten(0, pairs.shape)
            )
            if not is_static:
                rewards = torch.from_numpy(mixed_rows(loading, policy) @ cells).to(policy)
        else:
            result = policy.new_empty(len(states), policy.shape[1], directions.shape[1])
            rewards = policy.new_empty(len(policy), directions.shape[1])
            for columns in column_blocks(directions.shape[1], policy.numel()):
                changes = self.utility_changes(directions[:, columns])
                result[..., columns] = changes[states]
                rewards[:, columns] = (policy[:, None] @ changes)[:, 0]
        sizes = torch.einsum("xa,xak->k", self.expected[states], result.square())
        if is_static:
            return result, sizes
        value_changes = self.solver.primal(rewards).mul_(self.solver.beta)
        for columns in column_blocks(directions.shape[1], policy.numel()):
            result[..., columns] += problem.transitions.expect_at(value_changes[:, columns], states)
        return result, sizes

    def effects(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (V, A, k) derivatives of log P in the fitted states, and the sizes."""
        changes, sizes = self.choice_changes(directions, self.states)
        for columns in column_blocks(directions.shape[1], self.expected.numel()):
            block = changes[..., columns]
            block.copy_(self.problem.shocks.log_changes(self._fitted_values, block))
        return changes, sizes

    def information(self, effects: Tensor) -> Tensor:
        rooted = (effects * self.expected[self.states].sqrt()[..., None]).flatten(0, 1)
        return rooted.T @ rooted

    def scores(self, directions: Tensor) -> Tensor:
        """Return the effects, whitened."""
        return self.scores_and_matrix(directions)[0]

    def scores_and_matrix(self, directions: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        """Also return the moments' M, if the directions are the cells so that it needs no duals,
        and the mixtures of the directions that the scores belong to.
        """
        effects, sizes = self.effects(directions)
        information, size = self.information(effects), self.layout.n_cells
        root = inverse_root(information, sizes)[0]
        are_cells = directions.shape == (size, size) and directions.equal(torch.eye(size).to(root))
        return effects @ root, -root.T @ information if are_cells else None, directions @ root

    def weights(self, scores: Tensor) -> Weights:
        return self._pulled_back(self.expected[self.states, :, None] * scores)

    def _pulled_back(self, counts: Tensor) -> Weights:
        values = self.problem.shocks.pull_back(self._fitted_values, counts)
        return Weights(self.states, values, self.problem.n_states)

    def on_kernel(self, counts: Tensor) -> Tensor:
        """Return the (K, k) derivatives in ξ of Σ counts · log P, for (V, A, k) counts."""
        weights = self._pulled_back(counts)
        blocks = weights.on_utilities(self.solver.policy, weights.duals(self.solver))
        return -torch.cat([self.error.gather(block) for block in blocks], 1)

    def scoring_moments(self, cells: Tensor, directions: Tensor) -> Moments:
        """Return the moments that equal the likelihood's scores at the solved `cells`.

        They are the first-order conditions with ρ⁻¹(P) + Γ (f − P) as the log-odds, for the raw
        frequencies f. Summing scores gives the same offset without dividing by a tiny P.
        """
        (scores, matrix, mixed), policy = self.scores_and_matrix(directions), self.solver.policy
        weights, duals = self.weights(scores), None
        if matrix is None:
            duals = weights.duals(self.solver)
            matrix = torch.cat([self._on_cells(x).T for x in weights.on_utilities(policy, duals)])
        total = self.problem.fit_counts[weights.states].flatten() @ scores.flatten(0, 1)
        criterion = Quadratic(matrix, total - matrix @ cells, weights.sizes(self.layout))
        return Moments(criterion, weights, policy, lambda: scores, True, duals, directions=mixed)

    def _on_cells(self, on_utilities: Tensor) -> Tensor:
        folded = self.layout.fold(on_utilities)
        if self.layout.beta_cell is not None:
            folded[self.layout.beta_cell] = (on_utilities * self._future).sum((0, 1))
        return folded

    def carried_over(self, moments: Moments, cells: Tensor) -> Moments | None:
        """Return a nearby point's scoring moments, with the scores of the solved `cells`.

        Their slopes stay as they were, so this takes one dual in place of two for each direction.
        Return None if the scores are far from what those slopes foretold. That happens along a
        direction that the data could hardly see, whose whitening magnifies any change.
        """
        assert moments.directions is not None
        weights = self._pulled_back(self.problem.fit_counts[self.states, :, None])
        folding = moments.folding
        (block,) = weights.on_utilities(self.solver.policy, weights.duals(self.solver))
        slopes = [self._on_cells(block), *([self.error.gather(block)] if folding else [])]
        raw = folding.raw if folding else moments.criterion
        raw = raw.shifted(-torch.cat(slopes)[:, 0] @ moments.directions - raw.at_cells(cells))
        if folding is not None:
            change = (self.error.pull - folding.pull) @ folding.gain
            shift = folding.shift + torch.linalg.solve(folding.whitener, change)
            folding = replace(folding, raw=raw, shift=shift, pull=self.error.pull)
        criterion = folding.applied(raw) if folding else raw
        surprise = criterion.at_cells(cells) - moments.criterion.at_cells(cells)
        if surprise.square().sum() > _SURPRISE * len(surprise):
            return None
        return replace(moments, criterion=criterion, folding=folding)


def basis(utility: Utility, fit: Fit, limit: int) -> Tensor:
    """Return (C, k) directions: every cell if they are few, else the best starts' leading ones."""
    n_cells = utility.layout.n_cells
    theta = fit.starts.theta[fit.members[:_GUIDING_STARTS]]
    if utility.is_parametric:
        return utility.derivatives(theta[:1])[0].T
    if n_cells <= max(FEW_CELLS, limit):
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
