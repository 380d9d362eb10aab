"""Rounds of optimal weights at the policy of the latest estimate.

Each round is a step of Fisher scoring, so the rounds stop at a stationary point of the likelihood:
that of the choices or, in a joint fit, that of the choices and the moves together.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ddc_lightning.estimators.base import Fit, Model
from ddc_lightning.estimators.directions import beside, extended, kernel_directions
from ddc_lightning.estimators.kernel_error import moved, moves_log_likelihood
from ddc_lightning.estimators.moments import Moments
from ddc_lightning.estimators.optimal_weights import FEW_CELLS, Linearization, basis
from ddc_lightning.estimators.renewal import renewed
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.bellman import Solution
from ddc_lightning.mdp.solvers import TOLERANCE

DIRECTIONS = 200
ROUGH = 1e-4  # the tolerance of duals that only steer a network's next step


@dataclass(frozen=True, eq=False)
class _Point:
    model: Model
    cells: Tensor
    solution: Solution

    @classmethod
    def of(cls, model: Model, cells: Tensor, near: Solution | None = None) -> "_Point":
        with model.journal.solving("Solving the model"):
            return cls(model, cells, model.solve(cells, near))

    @property
    def of_choices(self) -> float:
        counts = self.model.problem.fit_counts
        return self.solution.log_likelihood(counts) if self.solution.converged else -math.inf

    @property
    def log_likelihood(self) -> float:
        return self.of_choices + moves_log_likelihood(self.model.problem)


class Scoring:
    """Builds the scores' moments at one point after another. The kernel's directions carry over."""

    def __init__(self, limit: int = DIRECTIONS) -> None:
        self._limit = limit
        self._kernel: Tensor | None = None

    def moments(self, fit: Fit, near: Linearization, cells: Tensor) -> Moments:
        utility = fit.model.utility
        directions = basis(utility, fit, self._limit)
        if not fit.model.joint:
            return near.scoring_moments(cells, directions)
        if self._kernel is None:
            self._kernel = kernel_directions(near, directions, utility.is_parametric)
        error, kernel = near.error, self._kernel
        if kernel.shape[1] < error.free.sum():  # with these two, the rounds can reach the maximum
            slope = near.on_kernel(near.problem.fit_counts[near.states, :, None])[:, 0] * error.free
            kernel = extended(kernel, torch.stack([slope + error.pull, error.pull], 1), 1e-7)
        return error.folded(near.scoring_moments(cells, beside(directions, kernel)), kernel)


def rounds(
    fit: Fit,
    most: int | None = None,
    directions: int = DIRECTIONS,
    label: str = "round",
    may_add: bool = False,
) -> Stages[Fit]:
    """Go on from a fit until the likelihood settles."""
    journal, utility = fit.model.journal, fit.model.utility
    point, scoring = _first_point(fit), Scoring(directions)
    # The scores are exact at the point. Errors in the duals only tilt a network's next step.
    tolerance = TOLERANCE if utility.is_parametric else ROUGH
    most = most or (200 if utility.is_parametric else 12)
    is_fresh = False
    for number in range(1, most + 1):
        # The last round's weights are freed, unless they serve once more.
        kept = fit.moments if is_fresh and _still_good(fit.moments, point) else None
        fit = replace(fit, moments=None)
        with journal.solving(f"Solving the duals of round {number}"):
            near = Linearization.at(point.model.problem, utility.layout, point.solution, tolerance)
            kept = kept and near.carried_over(kept, point.cells)
            moments, is_fresh = kept or scoring.moments(fit, near, point.cells), kept is None
        # The scores that the first round begins with are too rough to judge starts by.
        warm = (
            renewed(fit, moments.criterion, may_add and number == 2) if number > 1 else fit.starts
        )
        fit, reached, settled = yield from _round(f"{label} {number}", moments, fit, warm, point)
        del moments, near, kept
        if settled and not (may_add and utility.ladder is not None and number == 1 < most):
            return replace(fit, is_maximum=True, nearby=reached.solution)
        if reached is point:
            break
        point = reached
    journal.warnings.append(
        f"The likelihood had not settled after round {number} of the iterated estimator. "
        + ("Raise estimator.rounds." if number == most else "Try estimator=nfxp.")
    )
    return replace(fit, converged=False, is_maximum=True)


def _still_good(moments: Moments | None, point: _Point) -> bool:
    """Whether a network's costly moments were built at nearly this point's policy.

    The χ² distance must be small for each choice. It must be small for each unit too, since a
    clustered error sums a unit's scores at that policy.
    """
    problem, utility = point.model.problem, point.model.utility
    if moments is None or utility.is_parametric or utility.layout.n_cells <= FEW_CELLS:
        return False
    totals, policy = problem.fit_counts.sum(1), point.solution.policy
    distances = (policy - moments.policy).square() / (policy + moments.policy).clamp(min=1e-300)
    units = math.inf if problem.panel is None else problem.panel.effective_units
    return 2 * float(totals @ distances.sum(1)) < min(1e-3 * float(totals.sum()), units / 4)


def _first_point(fit: Fit) -> _Point:
    """Shrink the utilities while that helps: scoring is lost where P is far too extreme."""
    model, layout = fit.model, fit.model.utility.layout
    point = _Point.of(model, fit.cells)
    if model.journal.stages and math.isnan(model.journal.stages[-1].log_likelihood):
        model.journal.stages[-1].log_likelihood = point.of_choices
    if fit.is_maximum and point.solution.converged:
        return point
    shrink = torch.full_like(fit.cells, 0.5)
    shrink[[layout.scalars[name] for name in layout.bounds]] = 1
    if layout.beta_cell is not None:
        shrink[layout.beta_cell] = 1
    totals = model.problem.fit_counts.sum(0)
    shares_alone = float(torch.xlogy(totals, totals / totals.sum()).sum())
    for _ in range(60):
        if point.of_choices > shares_alone:
            break
        smaller = _Point.of(model, point.cells * shrink)
        if point.solution.converged and smaller.of_choices <= point.of_choices:
            break
        point = smaller
    point.solution.checked()
    return point


def _round(
    name: str, moments: Moments, fit: Fit, warm: Starts, point: _Point
) -> Stages[tuple[Fit, _Point, bool]]:
    """Step toward the moments' minimum, and shorten the step until the likelihood holds."""
    model, criterion, folding = point.model, moments.criterion, moments.folding
    parametric, scores = model.utility.is_parametric, criterion.at_cells(point.cells)
    rounding = 1e-10 + 1e-12 * abs(point.log_likelihood)
    # What the quadratic promises for moving the kernel alone.
    of_kernel = 0.0
    if folding is not None:
        before = folding.raw.at_cells(point.cells).square().sum() + folding.pull.square().sum()
        of_kernel = float(before - scores @ scores) / 2
    for attempt in range(40 if parametric else 4):
        length, label = 0.4**attempt, f"{name}, shortened {attempt}" if attempt else name
        stage = model.stage(label, criterion.shifted((length - 1) * scores), warm)
        trial = model.combine((yield stage), moments)
        step = criterion.matrix @ (trial.cells - point.cells)
        if folding is not None:
            problem = moved(model.problem, folding.normals(length * scores + step, length))
            trial = replace(trial, model=replace(model, problem=problem))
        reached = _Point.of(trial.model, trial.cells, point.solution)
        gain = reached.log_likelihood - point.log_likelihood
        if parametric:
            # A thousandth of a standard error may be too little for the likelihood to show. It is
            # enough for a joint fit, whose many thin rows make scoring slow.
            limit = 1e-10 if gain >= -rounding and folding is None else 1e-6
            settled = not attempt and float(step @ step) < limit and of_kernel < 1e3 * limit
        else:
            # A network's starts creep along their valleys for ever, for gains of this size.
            small = 0.5 + 0.005 * float(trial.starts.objective[trial.members].median())
            promised = of_kernel * length * (2 - length) - float(step @ (scores + step / 2))
            # A loss that the quadratic foresaw comes from the ridge or the ensemble's median.
            # It is no overshoot, and a shorter step would not cure it.
            surprise = min(abs(gain), abs(gain - min(promised, 0)))
            settled = promised < small and surprise < small * (length if attempt else 2)
        stage.log_likelihood = reached.of_choices
        stage.kept = gain >= -rounding or (parametric and settled)
        if model.utility.ladder is not None:
            # Weight may move to smoother starts, at a loss that the quadratic foresees. A
            # shortened step hides noise from the weights, so it is never the last.
            stage.kept, settled = gain >= 2 * (min(promised, 0) - small), settled and not attempt
        if stage.kept:
            return trial, reached, settled
        if settled:
            break
    return replace(fit, moments=moments), point, settled
