"""The objective's profile over β: where starts begin, and how much the data say about β."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.estimators.base import Context, Fit
from ddc_lightning.estimators.discount import SeriesQuadratic, folded_series
from ddc_lightning.estimators.initial import solve_linear_terms
from ddc_lightning.mdp.bellman import Solution
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.discount import LARGEST_BETA, at_bound

# Minimizes a criterion from one (p,) θ, and returns the θ reached and the objective there.
Descent = Callable[[Any, Tensor], tuple[Tensor, float]]

_GRID = (0.0, 0.2, 0.4, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.96, 0.98, 0.99, 0.997, 0.9997)
_MIDDLE = 0.9
_SMALL_GAIN = 0.1
_CRITICAL = float(stats.chi2.ppf(0.95, 1))
_WIDE = 0.5  # a range of β that says little about patience


def profile(
    descend: Descent, criterion: SeriesQuadratic, theta: Tensor, grid: Iterable[float]
) -> dict[float, tuple[Tensor, float]]:
    """Minimize with β held at each point, and return the θ and the objective reached there."""
    points = sorted(set(grid))
    reached: dict[float, tuple[Tensor, float]] = {}

    def walk(origin: Tensor) -> None:
        """Go up and then down from this θ's β, for as long as that improves on what is known."""
        beta = float(origin[-1])
        above = [b for b in points if b > beta or (b == beta and not reached)]
        for side in (above, [b for b in points[::-1] if b < beta]):
            latest = origin
            for point in side:
                latest, objective = descend(criterion.at(point), latest)
                if point in reached and not objective < reached[point][1] - _SMALL_GAIN:
                    break
                reached[point] = torch.cat([latest[:-1], latest.new_tensor([point])]), objective

    walk(theta)
    walk(min(reached.values(), key=lambda pair: pair[1])[0])  # a network improves along the way
    return dict(sorted(reached.items()))


def profiled_starts(
    descend: Descent, criterion: SeriesQuadratic, utility: Utility, drawn: Tensor
) -> Tensor:
    """Give the (S, p) random starts the β at which the first one's profile is lowest."""
    drawn = drawn.clone()
    drawn[:, -1] = _MIDDLE
    # At β = 0 a cost that every action pays has no gradient, so no start begins there.
    reached = profile(descend, criterion, drawn[0], _GRID[1:])
    beta = min(reached, key=lambda point: reached[point][1])
    drawn[:, -1] = beta
    if utility.is_parametric:
        drawn[0] = reached[beta][0]
    return solve_linear_terms(criterion.at(beta), utility, drawn, torch.arange(len(drawn)))


def beta_diagnostics(
    descend: Descent, context: Context, fit: Fit, solution: Solution, std_errors: Tensor
) -> dict[str, Any]:
    """Profile the final objective, and add warnings where β's standard error would mislead."""
    beta, error = solution.beta, float(std_errors[-1])
    if at_bound(fit.cells[-1]):
        context.warnings.append(
            f"beta is at its bound, {beta:g}, which its standard error ignores. "
            "Read beta's profile, and check the utility's specification."
        )
    context.announce("Profiling beta")
    try:
        criterion = _over_all_beta(context, fit, solution)
    except InputError:
        context.warnings.append("beta has no profile: the estimated model mixes too slowly.")
        return {}
    nearby = [] if math.isnan(error) else [beta + k * error for k in (-3, -2, -1, 1, 2, 3)]
    grid = [point for point in (*_GRID, beta, *nearby) if 0 <= point <= LARGEST_BETA]
    reached = profile(descend, criterion, fit.starts.theta[fit.members[0]], grid)
    objectives = {point: objective for point, (_, objective) in reached.items()}
    _warn_flat(context.warnings, objectives, beta)
    return {"beta_profile": {"beta": list(objectives), "objective": list(objectives.values())}}


def _over_all_beta(context: Context, fit: Fit, solution: Solution) -> SeriesQuadratic:
    """Return the last stage's moments as a function of β. A round of scoring has only a tangent."""
    assert fit.moments is not None
    criterion, weights = fit.moments.criterion, fit.moments.weights
    if isinstance(criterion, SeriesQuadratic):
        return criterion
    # At the solved model's policy the conditions hold exactly, which leaves the scores to add.
    problem, layout = context.problem.replace(ccp=solution.policy), context.utility.layout
    series = SeriesQuadratic(problem, layout, weights, folded_series(problem, layout, weights))
    return series.shifted(criterion.offset + criterion.matrix @ fit.cells)


def _warn_flat(warnings: list[str], objectives: dict[float, float], beta: float) -> None:
    plausible = [b for b, value in objectives.items() if value < objectives[beta] + _CRITICAL]
    best = min(objectives, key=objectives.__getitem__)
    if plausible and max(plausible) - min(plausible) >= _WIDE:
        warnings.append(
            f"beta is weakly identified or not identified: its profile is flat from "
            f"{min(plausible):.3g} to {max(plausible):.4g}, whatever its standard error says. "
            "Fix beta, or add a state variable that moves future payoffs and not today's."
        )
    elif objectives[best] < objectives[beta] - _CRITICAL:
        warnings.append(
            f"beta's profile is lower at {best:.4g} than at the estimate, which may be a local "
            "minimum. Fix beta at each value, and compare the log-likelihoods."
        )


def bounded_draws(utility: Utility, draws: Tensor) -> Tensor:
    """Bring (B, C) draws of β within its bounds, and move the other cells as they covary with β."""
    if utility.layout.beta_cell is None or not len(draws):
        return draws
    centred = draws - draws.mean(0)
    slopes = (centred[:, -1] @ centred / centred[:, -1].square().sum()).nan_to_num()
    beta = draws[:, -1].clamp(0, LARGEST_BETA)
    moved = draws + (beta - draws[:, -1]).outer(slopes)
    moved[:, -1] = beta
    return moved
