"""How well the solved model fits the choices, and what the data cannot identify."""

from typing import Any

import torch
from scipy import special
from scipy.sparse.linalg import LinearOperator, lsqr
from torch import Tensor

from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.estimators.projections import fitted_states
from ddc_lightning.inference.uncertainty import Response
from ddc_lightning.mdp.bellman import Solution, solve_bellman
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.base import Utility

_SMALLEST_EXPECTED_COUNT = 5
_VANISHING = 1e-7


def held_out_fit(problem: Problem, solution: Solution) -> dict[str, float]:
    """Score the units of the panel that had no weight in the estimate."""
    if not (counts := problem.held_out_counts()).any():
        return {}
    return {
        "held_out_log_likelihood": solution.log_likelihood(counts),
        "held_out_observations": float(counts.sum()),
    }


def deviance_ratio(problem: Problem, solution: Solution) -> float:
    """Return the deviance for each free choice probability: about 1 or less if the model fits."""
    states = fitted_states(problem)
    counts = problem.fit_counts[states]
    saturated = float(torch.xlogy(counts, counts / counts.sum(1, keepdim=True)).sum())
    conditions = max(1, int(problem.available[states].sum()) - len(states))
    return 2 * (saturated - solution.log_likelihood(problem.fit_counts)) / conditions


def overidentification(
    near: Linearization, jacobian: Tensor, kernel: bool
) -> dict[str, Any] | None:
    """Pearson's test of a parametric model, on states where every count is expected to reach 5.

    The part of the residuals that the (t, C) Jacobian's directions explain is removed, so the
    statistic is χ² for any consistent estimate. So is the part that an error ξ in the `kernel`
    explains, at a price of ‖ξ‖². There is no test if too few states qualify.
    """
    problem, states = near.problem, near.states
    counts, available, expected = (
        x[states] for x in (problem.fit_counts, problem.available, near.expected)
    )
    rich = ((expected >= _SMALLEST_EXPECTED_COUNT) | ~available).all(1)
    used = available & rich[:, None]
    if not rich.any():
        return None
    roots = expected[used].sqrt()
    slopes = near.scores(jacobian.T)[used] * roots[:, None]
    span = slopes @ inverse_root(slopes.T @ slopes, slopes.new_ones(slopes.shape[1]))[0]
    freedom = int(used.sum() - rich.sum()) - span.shape[1]
    if freedom < 1:
        return None

    def unexplained(residuals: Any) -> Tensor:
        residuals = torch.as_tensor(residuals).to(span).flatten()
        return residuals - span @ (span.T @ residuals)

    def effect(normals: Any) -> Any:
        direction = torch.cat(
            [span.new_zeros(jacobian.shape[1]), torch.as_tensor(normals).to(span)]
        )
        return unexplained(near.effects(direction[:, None])[0][..., 0][used] * roots).cpu().numpy()

    def adjoint(residuals: Any) -> Any:
        weights = torch.zeros_like(counts).masked_scatter(used, unexplained(residuals) * roots)
        return near.on_kernel(weights[..., None])[:, 0].cpu().numpy()

    residuals = unexplained((counts - expected)[used] / roots).cpu().numpy()
    statistic = float(residuals @ residuals)
    if kernel:
        operator = LinearOperator((len(roots), len(near.error.pull)), effect, adjoint, dtype=float)
        residuals -= effect(near.error.pull)
        statistic = lsqr(operator, residuals, damp=1, atol=1e-4, btol=1e-4, iter_lim=300)[4] ** 2
    statistic /= 1 if problem.panel is None else problem.panel.design_effect
    return {
        "statistic": float(statistic),
        "degrees_of_freedom": freedom,
        "p_value": float(special.chdtrc(freedom, statistic)),
        "states": int(rich.sum()),
    }


def never_chosen(problem: Problem) -> Tensor:
    """Return the (A,) mask of actions that were on offer and never taken."""
    offered = problem.available[fitted_states(problem)].any(0)
    return offered & ~problem.fit_counts.any(0)


def separated(problem: Problem, utility: Utility, solution: Solution) -> Tensor:
    """Return the (X, A) mask of choices that were never made, and that a term could rule out.

    The likelihood then rises for ever as that term's coefficient grows.
    """
    counts = problem.fit_counts
    offered = problem.available & counts.any(1, keepdim=True)
    pairs = (solution.policy < _VANISHING) & utility.is_parametric
    loading = utility.layout.loading.tocsc()
    for cell in utility.layout.scalars.values():
        feature = torch.as_tensor(loading[:, [cell]].toarray()).to(counts).view_as(counts) * offered
        if (feature >= 0).all() or (feature <= 0).all():
            support = feature != 0
            for side in (support, ~support & support.any(1, keepdim=True)):
                if not counts[side].any():
                    pairs |= side
    return pairs & offered & (counts == 0)


def lost_without(
    choices: Tensor, problem: Problem, utility: Utility, cells: Tensor, theta: Tensor
) -> Tensor:
    """Return the (C,) mask of cells that only these (X, A) choices could identify."""
    available = problem.available & ~choices
    available |= problem.available & ~available.any(1, keepdim=True)
    reduced = problem.replace(available=available, ccp=None)
    layout = utility.layout
    beta = layout.beta(cells, problem.beta)
    solution = solve_bellman(reduced, layout.utilities(cells), beta=beta).checked()
    directions = utility.derivatives(theta[None])[0].T
    moments = Linearization.at(reduced, layout, solution).scoring_moments(cells, directions)
    return Response.of(moments.criterion, utility, theta).unidentified


def collinear(problem: Problem, utility: Utility, cells: Tensor, theta: Tensor) -> Tensor:
    """Return the (C,) mask of cells that stay unidentified when no choice is too rare to see."""
    mild = cells / (1 + utility.layout.utilities(cells).abs().max())
    if utility.layout.beta_cell is not None:
        mild[utility.layout.beta_cell] = cells[utility.layout.beta_cell]
    return lost_without(torch.zeros_like(problem.available), problem, utility, mild, theta)
