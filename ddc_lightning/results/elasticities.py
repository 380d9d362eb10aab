"""How each action's share answers a small proportional change in a state variable.

The share of action a is s = Σ n(x) P(a | x), over the observations n. Multiplying the variable by
1 + ε moves the utilities u by ε d. A passing change moves today's alone, and a lasting one every
period's, so that the model is solved again. The elasticity is d log s / dε.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.first_stage.expressions import describe
from ddc_lightning.first_stage.levels import is_numeric
from ddc_lightning.mdp.bellman import solve_bellman
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.solvers import PolicySolver

if TYPE_CHECKING:
    from ddc_lightning.results.result import Result

CHANGES = ("passing", "lasting")
_STEP = 1e-3  # the most that a central difference moves any utility


def require_variable(problem: Problem, variable: str) -> None:
    require_choice("state variable for elasticities", variable, problem.states.columns)
    if not is_numeric(problem.states[variable]):
        raise InputError(
            f"'{variable}' has labels, so it has no elasticity. Compare its values with predict."
        )


def share_elasticities(
    types: Sequence["Result"], share_errors: np.ndarray, variable: str, change: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (A,) elasticities and their standard errors.

    `share_errors` are (B, K) relative errors in the types' shares, which go with their draws.
    """
    require_choice("change", change, CHANGES)
    responses = [_Response(part, variable, change == "lasting") for part in types]
    step = _STEP / (max(float(response.slope.abs().max()) for response in responses) or 1)
    sides = []
    for signed in (step, -step):
        parts = zip(*(response.shares(signed) for response in responses), strict=True)
        shares, errors = (torch.stack(part).cpu().numpy() for part in parts)
        errors = errors.sum(0) + share_errors @ shares
        with np.errstate(all="ignore"):  # an action that no observation offers has no share
            sides.append(np.vstack([np.log(shares.sum(0)), errors / shares.sum(0)]))
    estimate, *draws = (sides[0] - sides[1]) / (2 * step)
    if len(draws) < 2 or not all(response.identified for response in responses):
        return estimate, np.full_like(estimate, np.nan)
    return estimate, np.std(draws, axis=0, ddof=1)


class _Response:
    """One model's shares as a function of ε."""

    def __init__(self, result: "Result", variable: str, lasting: bool) -> None:
        self._result, self._lasting = result, lasting
        problem, layout, cells = result.problem, result.layout, result.cells
        study = result.saved_study
        offset, self._loading = (
            study.slopes(variable)
            if study and study.was_estimated
            else _slopes_between_levels(result, variable)
        )
        used = np.unique(self._loading.nonzero()[1]).tolist()
        if not used:
            raise InputError(
                f"The utility has no slope in '{variable}', so its elasticities would be zero. "
                "Choose a variable that a term uses, or change its moves in a counterfactual."
            )
        used += [layout.beta_cell] * (lasting and layout.beta_cell is not None)
        self.identified = not result.std_errors[used].isnan().any()
        slope = offset + self._loading @ cells.cpu().numpy()
        self.slope = torch.from_numpy(slope).to(cells).view(problem.shape) * problem.available
        self._solution = result.solution

    def shares(self, step: float) -> tuple[Tensor, Tensor]:
        """Return the (A,) predicted counts, and their (B, A) errors under the estimate's draws.

        One dual solve gives the counts' derivatives in every utility. An error in β or in the
        transitions acts like the utility δβ F V + β δF V.
        """
        result, solution = self._result, self._solution
        problem, layout, beta = result.problem, result.layout, solution.beta
        utilities = layout.utilities(result.cells) + step * self.slope
        if self._lasting:
            solution = solve_bellman(problem, utilities, solution.relative_values, beta).checked()
        future = problem.transitions.expect(solution.relative_values[:, None])
        values = problem.mask(utilities + beta * future[..., 0])
        counts = problem.counts.sum(1, keepdim=True) * problem.shocks.probabilities(values)
        today = (counts[..., None] * problem.shocks.scores(values)).mT.contiguous()
        solver = PolicySolver(problem.transitions, solution.policy, beta)
        duals = solver.dual(beta * problem.transitions.push(today))
        always = today + solution.policy[..., None] * duals[:, None]

        changed = (always if self._lasting else today).flatten(0, 1).cpu().numpy()
        gradient = layout.fold(always)
        gradient += step * torch.from_numpy(self._loading.T @ changed).to(gradient)
        if layout.beta_cell is not None:
            gradient[layout.beta_cell] = (always * future).sum((0, 1))
        errors = (result.draws - result.cells) @ gradient
        for law, draws in zip(problem.laws or (), result.kernel_draws, strict=False):
            moves = problem.transitions.sensitivity(
                law.table, law.loading, solution.relative_values
            )
            effects = draws @ (moves.T @ always.flatten(0, 1).cpu().numpy())
            errors += beta * torch.from_numpy(effects).to(errors)
        return counts.sum(0), errors


def _slopes_between_levels(result: "Result", variable: str) -> tuple[float, sparse.csr_array]:
    """Return d as a loading on the cells, from the utilities at the variable's next levels."""
    problem, layout = result.problem, result.layout
    require_variable(problem, variable)
    state, action = problem.available.cpu().numpy().nonzero()
    pairs = problem.states.iloc[state].reset_index(drop=True)
    level = pairs[variable].to_numpy(float)
    others = [action, *(pd.factorize(pairs[name])[0] for name in pairs if name != variable)]
    order = np.lexsort([level, *others])
    adjacent = (np.diff(np.array(others)[:, order]) == 0).all(0)
    below, above = np.arange(len(pairs)), np.arange(len(pairs))
    below[order[1:][adjacent]] = order[:-1][adjacent]
    above[order[:-1][adjacent]] = order[1:][adjacent]
    widths = level[above] - level[below]
    if (widths == 0).any():
        raise InputError(
            f"The slope of the utility in '{variable}' is unknown at {describe(pairs[widths == 0])}"
            ": no other state differs from it in that variable alone. State the model as a study."
        )
    rows = state * problem.n_actions + action
    places = (np.r_[rows, rows], rows[np.r_[above, below]])
    weights = np.r_[level / widths, -level / widths]
    differences = sparse.csr_array((weights, places), shape=(problem.counts.numel(),) * 2)
    real = np.ones(layout.n_cells)
    real[[cell for cells in layout.corrections.values() for cell in cells]] = 0
    return 0.0, differences @ layout.loading @ sparse.diags_array(real)
