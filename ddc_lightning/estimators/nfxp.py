"""Rust's nested fixed point estimator: maximum likelihood, with the model solved at every θ."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from ddc_lightning.estimators.base import Estimator, Fit, Model
from ddc_lightning.estimators.likelihood import Likelihood, Point
from ddc_lightning.estimators.pseudo_likelihood import PseudoLikelihood
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.bellman import TOLERANCE, solve_bellman
from ddc_lightning.mdp.ledger import counted_as
from ddc_lightning.utility.base import Utility

_CHORD_STEPS = 8


def bellman_gap(point: Point) -> Tensor:
    """Return ν(c) − y − β mean(y), which is zero where the relative values y solve the model."""
    surplus = point.problem.shocks.surplus(point.choice_values)
    return (
        surplus - point.values - point.problem.beta * point.problem.transitions.level(point.values)
    )


def corrected(point: Point, near: Point, steps: int, target: Tensor | float = 0.0) -> Point:
    """Move the gap toward `target` with the Newton matrix of `near`, while that works well."""
    gap = bellman_gap(point) - target
    for _ in range(steps):
        size = gap.abs().max()
        if not size > TOLERANCE * (1 + point.values.abs().max()):
            break
        values = point.values + near.solver.primal(gap[:, None])[:, 0]
        trial = Point.at(point.problem, point.utilities, values)
        gap = bellman_gap(trial) - target
        if gap.abs().max() < size:
            point = trial
        if not gap.abs().max() < size / 5:
            break
    return point


class FullLikelihood(Likelihood):
    """Each solve begins from the start's last one."""

    @cached_property
    def first_stage(self) -> PseudoLikelihood:
        return PseudoLikelihood(self.problem, self.layout, self.problem.ccp, relative=True)

    def begin(self, utility: Utility, theta: Tensor, starts: Tensor) -> Tensor:
        return self.first_stage.begin(utility, theta, starts)

    def evaluate(self, cells: Tensor, last: Point | None) -> Point:
        utilities = self.layout.utilities(cells)
        with counted_as(1):
            guess = None if last is None else last.values
            if last is not None and "solver" in vars(last):
                moved = Point.at(self.problem, utilities, last.values)
                guess = corrected(moved, last, _CHORD_STEPS).values
            solution = solve_bellman(self.problem, utilities, guess).checked()
        return Point(self.problem, utilities, solution.relative_values, solution.choice_values)


@dataclass(frozen=True)
class NFXP(Estimator):
    name = "nfxp"

    def stages(self, model: Model, warm: Starts | None = None) -> Stages[Fit]:
        criterion = FullLikelihood(model.problem, model.utility.layout)
        starts = yield model.stage(self.name, criterion, warm)
        return replace(model.combine(starts), is_maximum=True)
