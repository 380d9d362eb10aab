"""UFXP, then rounds of optimal weights at the policy of the latest estimate.

Each round is a step of Fisher scoring, so the rounds stop at a stationary point of the likelihood.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ddc_lightning.errors import require_count
from ddc_lightning.estimators.base import Fit, Model
from ddc_lightning.estimators.moments import Moments
from ddc_lightning.estimators.optimal_weights import Linearization, basis
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.estimators.ufxp import UFXP
from ddc_lightning.mdp.bellman import Solution


@dataclass(frozen=True, eq=False)
class _Point:
    cells: Tensor
    solution: Solution
    log_likelihood: float


@dataclass(frozen=True)
class Iterated(UFXP):
    """Args:
    rounds: the most rounds to take. By default 200 for a parametric utility, else 12.
    directions: the size of the basis when the cells are too many to use them all.
    continued: how many of the best UFXP starts go on to the rounds.
    """

    rounds: int | None = None
    directions: int = 200
    continued: int = 21

    name = "iterated"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("estimator.rounds", 1 if self.rounds is None else self.rounds)
        require_count("estimator.directions", self.directions)
        require_count("estimator.continued", self.continued)

    def stages(self, model: Model, warm: Starts | None = None) -> Stages[Fit]:
        problem, utility = model.problem, model.utility
        fit = yield from super().stages(model, warm)
        best = fit.starts.ranking()[: self.continued].sort().values
        fit = model.combine(fit.starts[best], fit.moments)
        with model.journal.solving("Solving the model"):
            point = self._first_point(model, fit.cells)
        rounds = self.rounds or (200 if utility.is_parametric else 12)
        for number in range(1, rounds + 1):
            fit = replace(fit, moments=None)  # frees the last round's weights
            with model.journal.solving(f"Solving the duals of round {number}"):
                near = Linearization.at(problem, utility.layout, point.solution)
                moments = near.scoring_moments(point.cells, basis(utility, fit, self.directions))
            fit, reached, settled = yield from self._round(
                model, f"round {number}", moments, fit, point
            )
            del moments
            if settled:
                return fit
            if reached is point:
                break
            point = reached
        model.journal.warnings.append(
            f"The likelihood had not settled after round {number} of the iterated estimator. "
            + ("Raise estimator.rounds." if number == rounds else "Try estimator=nfxp.")
        )
        return replace(fit, converged=False)

    def _first_point(self, model: Model, cells: Tensor) -> _Point:
        """Shrink the utilities while that helps: scoring is lost where P is far too extreme."""
        point = _solved(model, cells, None)
        model.journal.stages[-1].log_likelihood = point.log_likelihood
        shrink = torch.full_like(cells, 0.5)
        if model.utility.layout.beta_cell is not None:
            shrink[model.utility.layout.beta_cell] = 1
        counts = model.problem.fit_counts
        totals = counts.sum(0)
        shares_alone = float(torch.xlogy(totals, totals / totals.sum()).sum())
        for _ in range(60):
            if point.log_likelihood > shares_alone:
                break
            smaller = _solved(model, point.cells * shrink, None)
            if point.solution.converged and smaller.log_likelihood <= point.log_likelihood:
                break
            point = smaller
        point.solution.checked()
        return point

    def _round(
        self, model: Model, name: str, moments: Moments, fit: Fit, point: _Point
    ) -> Stages[tuple[Fit, _Point, bool]]:
        """Step toward the moments' minimum, and shorten the step until the likelihood holds."""
        criterion, parametric = moments.criterion, model.utility.is_parametric
        scores = criterion.offset + criterion.matrix @ point.cells
        rounding = 1e-10 + 1e-12 * abs(point.log_likelihood)
        for attempt in range(40 if parametric else 4):
            length = 0.4**attempt
            label = f"{name}, shortened {attempt}" if attempt else name
            shortened = criterion.shifted((length - 1) * scores)
            stage = model.stage(label, shortened, fit.starts)
            trial = model.combine((yield stage), moments)
            with model.journal.solving("Solving the model"):
                reached = _solved(model, trial.cells, point.solution)
            gain = reached.log_likelihood - point.log_likelihood
            step = criterion.matrix @ (trial.cells - point.cells)
            if parametric:
                # A thousandth of a standard error may be too little for the likelihood to show.
                limit = 1e-10 if gain >= -rounding else 1e-6
                settled = not attempt and float(step @ step) < limit
            else:
                # A network's starts creep along their valleys for ever, for gains of this size.
                small = 0.5 + 0.005 * float(trial.starts.objective[trial.members].median())
                promised = -float(step @ (scores + step / 2))
                # A loss that the quadratic foresaw comes from the ridge or the ensemble's median.
                # It is no overshoot, and a shorter step would not cure it.
                surprise = min(abs(gain), abs(gain - min(promised, 0)))
                settled = promised < small and surprise < small * (length if attempt else 2)
            kept = gain >= -rounding or (parametric and settled)
            stage.log_likelihood, stage.kept = reached.log_likelihood, kept
            if kept:
                return trial, reached, settled
            if settled:
                break
        return replace(fit, moments=moments), point, settled


def _solved(model: Model, cells: Tensor, near: Solution | None) -> _Point:
    solution = model.solve(cells, near)
    value = solution.log_likelihood(model.problem.fit_counts) if solution.converged else -math.inf
    return _Point(cells, solution, value)
