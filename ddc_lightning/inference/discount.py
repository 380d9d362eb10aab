"""The objective's profile over β: how much the data say about β."""

import math
from typing import Any

from scipy import special
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.estimators.base import Fit
from ddc_lightning.estimators.discount import BETA_GRID, SeriesQuadratic, folded_series, profile
from ddc_lightning.mdp.bellman import Solution
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.discount import LARGEST_BETA

_CRITICAL = float(special.chdtri(1, 0.05))
_WIDE = 0.5  # a range of β that says little about patience


def beta_diagnostics(fit: Fit, solution: Solution, std_errors: Tensor) -> dict[str, Any]:
    """Profile the final objective, and add warnings where β's standard error would mislead."""
    beta, error = solution.beta, float(std_errors[-1])
    journal = fit.model.journal
    journal.announce("Profiling beta")
    try:
        criterion = _over_all_beta(fit, solution)
    except InputError:
        journal.warnings.append("beta has no profile: the estimated model mixes too slowly.")
        return {}
    nearby = [] if math.isnan(error) else [beta + k * error for k in (-3, -2, -1, 1, 2, 3)]
    grid = [point for point in (*BETA_GRID, beta, *nearby) if 0 <= point <= LARGEST_BETA]
    reached = profile(fit.descend, criterion, fit.starts.theta[fit.members[0]], grid)
    objectives = {point: objective for point, (_, objective) in reached.items()}
    _warn_flat(journal.warnings, objectives, beta)
    return {"beta_profile": {"beta": list(objectives), "objective": list(objectives.values())}}


def _over_all_beta(fit: Fit, solution: Solution) -> SeriesQuadratic:
    """Return the last stage's moments as a function of β. A round of scoring has only a tangent."""
    assert fit.moments is not None
    criterion, weights = fit.moments.criterion, fit.moments.weights
    if isinstance(criterion, SeriesQuadratic):
        return criterion
    # At the solved model's policy the conditions hold exactly, which leaves the scores to add.
    problem, layout = fit.model.problem.replace(ccp=solution.policy), fit.model.utility.layout
    series = SeriesQuadratic(problem, layout, weights, folded_series(problem, layout, weights))
    if (folding := fit.moments.folding) is None:
        return series.shifted(criterion.at_cells(fit.cells))
    return series.mixed(folding.whitener).shifted(criterion.at_cells(fit.cells))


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
