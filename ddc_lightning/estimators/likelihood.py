"""The deviance of the choices, and its derivatives through the dual representation.

Choice values are c = u + β F V, and V moves with the utilities as dV = P · du + β F_P dV. If g is
the deviance's gradient in c, and λ the dual of β Σ_a F_a′ g_a, its gradient in u is g + P λ: one
fixed point. A Hessian adds one more for each parameter, for dV. The estimators differ only in how
they find V and P.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_lightning.errors import ConvergenceError
from ddc_lightning.estimators.objective import Criterion
from ddc_lightning.mdp.ledger import lane
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.solvers import PolicySolver
from ddc_lightning.utility.layout import Layout

_FEW_STATES = 1000  # up to here, every start may keep its own factorization


@dataclass(eq=False)
class Point:
    """The model at (X, A) utilities and (X,) values. `fixed` is the solver of a given policy."""

    problem: Problem
    utilities: Tensor
    values: Tensor
    choice_values: Tensor
    fixed: PolicySolver | None = None

    @classmethod
    def at(
        cls, problem: Problem, utilities: Tensor, values: Tensor, fixed: PolicySolver | None = None
    ) -> "Point":
        future = problem.transitions.expect(values[:, None])[..., 0]
        choice_values = problem.mask(utilities + problem.beta * future)
        return cls(problem, utilities, values, choice_values, fixed)

    @cached_property
    def policy(self) -> Tensor:
        return self.problem.shocks.probabilities(self.choice_values)

    @cached_property
    def solver(self) -> PolicySolver:
        return self.fixed or PolicySolver(self.problem.transitions, self.policy, self.problem.beta)

    @cached_property
    def deviance(self) -> float:
        counts = self.problem.fit_counts
        saturated = (counts / counts.sum(1, keepdim=True)).log()
        gaps = saturated - self.problem.shocks.log_probabilities(self.choice_values)
        return 2 * float(torch.where(counts > 0, counts * gaps, 0).sum())

    @cached_property
    def slope(self) -> Tensor:
        """The (X, A) gradient of the deviance in the choice values."""
        return self._slope_at(self.choice_values)

    def _slope_at(self, choice_values: Tensor) -> Tensor:
        scores = self.problem.shocks.scores(choice_values)
        return -2 * (self.problem.fit_counts[..., None] * scores).sum(1)

    @cached_property
    def dual(self) -> Tensor:
        weights = self.problem.beta * self.problem.transitions.push(self.slope[..., None])
        return self.solver.dual(weights)[:, 0]

    def bend(self, exact: bool) -> Tensor:
        """Return the (X, A, A) second derivatives in the choice values, or their expectation."""
        shocks = self.problem.shocks
        if not exact:
            totals = self.problem.fit_counts.sum(1)
            return 2 * totals[:, None, None] * shocks.information(self.choice_values)
        with torch.enable_grad():
            leaf = self.choice_values.clone().requires_grad_()
            totals = self._slope_at(leaf).sum(0)
            rows = [torch.autograd.grad(total, leaf, retain_graph=True)[0] for total in totals]
        bend = torch.stack(rows, 1)
        if self.fixed is None:  # the policy moves too, and that bends V
            bend += (self.dual[:, None] * self.policy)[..., None] * shocks.scores(leaf.detach())
        return bend


def choice_value_changes(solver: PolicySolver, changes: Tensor) -> Tensor:
    """Map (X, A, k) changes in the utilities to those in the choice values, at a fixed policy."""
    values = solver.primal((solver.policy[:, None] @ changes)[:, 0])
    return solver.transitions.expect(values.mul_(solver.beta)).add_(changes)


class Likelihood(Criterion):
    """Remembers each start's last point. A start whose fixed point fails has an infinite value."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout = problem, layout
        self.points: dict[int, Point] = {}

    @abstractmethod
    def evaluate(self, cells: Tensor, last: Point | None) -> Point:
        """Find the values at (C,) cells, or raise ConvergenceError."""

    def pull(self, point: Point) -> Tensor:
        """Return the (C,) gradient."""
        weights = point.slope + point.solver.policy * point.dual[:, None]
        return self.layout.fold(weights[..., None])[:, 0]

    def changes(self, point: Point, directions: Tensor) -> Tensor:
        """Map (C, k) directions to the (X, A, k) changes in the choice values."""
        return choice_value_changes(point.solver, self.layout.spread(directions))

    def point(self, cells: Tensor, start: int) -> Point:
        last = self.points.get(start)
        if last is not None:
            # The same θ gives cells that differ by rounding when its batch changes.
            distance = (self.layout.utilities(cells) - last.utilities).abs().max()
            if distance <= 1e-14 * last.utilities.abs().max():
                return last
        self.points[start] = self.evaluate(cells, last)
        return self.points[start]

    def each(
        self,
        cells: Tensor,
        starts: Tensor,
        out: Tensor,
        job: Callable[[Point, int], Tensor | float],
    ) -> Tensor:
        """Fill the rows of `out` from each start's point and row number, where that succeeds."""
        for row, start in self.lanes(starts):
            with suppress(ConvergenceError):
                out[row] = job(self.point(cells[row], start), row)
        return out

    def lanes(self, starts: Tensor) -> Iterator[tuple[int, int]]:
        """Yield each row and its start number, with the work in between counted for that start."""
        for row, start in enumerate(starts.tolist()):
            with lane(start):
                yield row, start
            if self.problem.n_states > _FEW_STATES and start in self.points:
                vars(self.points[start]).pop("solver", None)

    def value(self, cells: Tensor, starts: Tensor) -> Tensor:
        out = cells.new_full((len(cells),), math.inf)
        return self.each(cells, starts, out, lambda point, _: point.deviance)

    def gradient(self, cells: Tensor, starts: Tensor) -> Tensor:
        out = torch.full_like(cells, math.nan)
        return self.each(cells, starts, out, lambda point, _: self.pull(point))

    def curvature(self, cells: Tensor, starts: Tensor, jacobian: Tensor, exact: bool) -> Tensor:
        def job(point: Point, row: int) -> Tensor:
            changes = self.changes(point, jacobian[row].T)
            changes = changes - changes[:, :1]  # only differences matter, and levels can be huge
            return changes.flatten(0, 1).T @ (point.bend(exact) @ changes).flatten(0, 1)

        size = jacobian.shape[1]
        return self.each(cells, starts, cells.new_full((len(cells), size, size), math.nan), job)
