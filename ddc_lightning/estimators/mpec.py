"""Su and Judd's estimator: maximize the likelihood over θ and the values, subject to Bellman.

The unknowns y are relative values, and β mean(y) is the gain, so β near 1 costs no digits. The
constraints are g = ν(u + β F y) − y − β mean(y) = 0. Their derivative in y is minus the matrix of
`PolicySolver`, so the multipliers are the likelihood's dual, and the Lagrangian's derivatives along
the constraints are NFXP's formulas, at values that need not solve the model.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ddc_lightning.errors import ConvergenceError
from ddc_lightning.estimators.base import Estimator, Fit, Model
from ddc_lightning.estimators.likelihood import Point
from ddc_lightning.estimators.nfxp import FullLikelihood, bellman_gap, corrected
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.base import Utility

_CORRECTIONS = 4  # the step itself, and second-order corrections


@dataclass(frozen=True, eq=False)
class _Anchor:
    """Where a step begins, and the weight of the constraints' norm in its merit."""

    point: Point
    penalty: float

    def terms(self, point: Point) -> Tensor:
        gap = bellman_gap(point)
        return torch.stack([self.point.dual @ gap, self.penalty * gap.norm()])


class ConstrainedLikelihood(FullLikelihood):
    """Holds each start's values, which only the optimizer moves. See `Constrained`."""

    def __init__(self, problem: Problem, utility: Utility) -> None:
        super().__init__(problem, utility.layout)
        self._utility = utility
        self._anchors: dict[int, _Anchor] = {}

    def begin(self, utility: Utility, theta: Tensor, starts: Tensor) -> Tensor:
        for start in starts.tolist():
            self.points.pop(start, None)
        return super().begin(utility, theta, starts)

    def evaluate(self, cells: Tensor, last: Point | None) -> Point:
        """Keep the start's values. Its first ones are those of the first-stage policy."""
        if last is not None:
            return Point.at(self.problem, self.layout.utilities(cells), last.values)
        guess = self.first_stage.evaluate(cells, None)
        level = self.problem.transitions.level(bellman_gap(guess))
        return Point.at(self.problem, guess.utilities, guess.values + level)

    def linearize(self, theta: Tensor, starts: Tensor) -> Tensor:
        def job(point: Point, row: int) -> Tensor:
            # The penalty must outweigh what restoring the constraints can cost the likelihood.
            gap = bellman_gap(point)
            restoring = self.problem.transitions.expect(point.solver.primal(gap[:, None]))
            restoring = restoring - restoring[:, :1]
            cost = (restoring * (point.bend(exact=False) @ restoring)).sum()
            penalty = 1 + point.dual.norm() + (cost / gap.norm()).nan_to_num()
            anchor = self._anchors[int(starts[row])] = _Anchor(point, float(penalty))
            return anchor.terms(point)

        out = theta.new_full((len(theta), 2), torch.nan)
        return self.each(self._utility.cells(theta), starts, out, job)

    def move(self, theta: Tensor, lengths: Tensor, starts: Tensor) -> Tensor:
        cells, out = self._utility.cells(theta), theta.new_full((len(theta), 2), torch.inf)
        for row, start in self.lanes(starts):
            with suppress(ConvergenceError, KeyError):
                anchor = self._anchors[start]
                point = Point.at(
                    self.problem, self.layout.utilities(cells[row]), anchor.point.values
                )
                left = (1 - lengths[row]) * bellman_gap(anchor.point)
                self.points[start] = corrected(point, anchor.point, _CORRECTIONS, left)
                out[row] = anchor.terms(self.points[start])
        return out

    def retreat(self, starts: Tensor) -> None:
        for start in self._anchors.keys() & starts.tolist():
            self.points[start] = self._anchors[start].point

    def violation(self, theta: Tensor, starts: Tensor) -> Tensor:
        def job(point: Point, row: int) -> Tensor:
            return bellman_gap(point).abs().max() / (1 + point.values.abs().max())

        out = theta.new_full((len(theta),), torch.inf)
        return self.each(self._utility.cells(theta), starts, out, job)


@dataclass(frozen=True)
class MPEC(Estimator):
    name = "mpec"
    optimizers = ("interior_point",)

    def stages(self, model: Model, warm: Starts | None = None) -> Stages[Fit]:
        criterion = ConstrainedLikelihood(model.problem, model.utility)
        starts = yield model.stage(self.name, criterion, warm)
        return replace(model.combine(starts), is_maximum=True)
