"""The likelihood of the best responses to the values of a given policy."""

import torch
from torch import Tensor

from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.likelihood import Likelihood, Point, choice_value_changes
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.solvers import PolicySolver
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.layout import Layout


class PseudoLikelihood(Likelihood):
    """V = Σ_a P_a u_a + ε(P) + β F_P V, less a constant if `relative`."""

    def __init__(self, problem: Problem, layout: Layout, policy: Tensor, relative: bool) -> None:
        super().__init__(problem, layout)
        self.solver = PolicySolver(problem.transitions, policy, problem.beta, relative)
        self.shock = problem.shocks.expected_shock(policy)

    def evaluate(self, cells: Tensor, last: Point | None) -> Point:
        utilities = self.layout.utilities(cells)
        rewards = (self.solver.policy * utilities).sum(1) + self.shock
        values = self.solver.primal(rewards[:, None])[:, 0]
        # A level of the order of 1 / (1 − β) would drown the differences between the actions.
        values = values - self.problem.transitions.level(values)
        return Point.at(self.problem, utilities, values, self.solver)

    def effects(self, directions: Tensor) -> Tensor:
        """Map (C, k) directions to the (X, A, k) changes in the choice values, at any cells."""
        return choice_value_changes(self.solver, self.layout.spread(directions))

    def begin(self, utility: Utility, theta: Tensor, starts: Tensor) -> Tensor:
        """Regress the policy's log-odds on the linear terms, and keep that where it fits better.

        Unlike a step on the likelihood, this works however extreme the first probabilities are.
        """
        problem, linear = self.problem, utility.linear
        directions = utility.derivatives(theta[:1])[0, linear].T
        effects = self.effects(directions)
        effects = effects - effects[:, :1]
        log_odds, totals = problem.shocks.inverse(self.solver.policy), problem.fit_counts.sum(1)
        weighted = (totals[:, None, None] * problem.shocks.information(log_odds)) @ effects
        ridge = utility.ridge[linear].to(theta)
        gram = effects.flatten(0, 1).T @ weighted.flatten(0, 1) + torch.diag(ridge)
        squares = self.layout.spread(directions).square()
        root = inverse_root(gram, torch.einsum("x,xa,xak->k", totals, self.solver.policy, squares))[
            0
        ]

        def regress(point: Point, row: int) -> Tensor:
            errors = (log_odds - point.choice_values) * problem.available
            target = errors.flatten() @ weighted.flatten(0, 1) - ridge * theta[row, linear]
            step = target @ root @ root.T
            moved = Point(
                problem, point.utilities, point.values, point.choice_values + effects @ step
            )
            return step * (moved.deviance < point.deviance)

        theta = theta.clone()
        steps = torch.zeros_like(theta[:, linear])
        theta[:, linear] += self.each(utility.cells(theta), starts, steps, regress)
        return theta


class LinearPseudoLikelihood(PseudoLikelihood):
    """For a linear utility, V is affine in the cells: t + 1 fixed points serve every θ."""

    def __init__(self, problem: Problem, layout: Layout, policy: Tensor, relative: bool) -> None:
        super().__init__(problem, layout, policy, relative)
        features = layout.spread(torch.eye(layout.n_cells).to(policy))
        rewards = torch.cat([(policy[:, None] @ features)[:, 0], self.shock[:, None]], 1)
        values = self.solver.primal(rewards)
        self._values = values - problem.transitions.level(values)
        future = problem.beta * problem.transitions.expect(self._values)
        self._effects, self._offset = features + future[..., :-1], future[..., -1]

    def evaluate(self, cells: Tensor, last: Point | None) -> Point:
        values = self._values[:, :-1] @ cells + self._values[:, -1]
        choice_values = self.problem.mask(self._effects @ cells + self._offset)
        return Point(self.problem, self.layout.utilities(cells), values, choice_values, self.solver)

    def effects(self, directions: Tensor) -> Tensor:
        return self._effects @ directions

    def pull(self, point: Point) -> Tensor:
        return point.slope.flatten() @ self._effects.flatten(0, 1)

    def changes(self, point: Point, directions: Tensor) -> Tensor:
        return self.effects(directions)
