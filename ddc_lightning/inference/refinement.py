"""How far a finer grid for the continuous variables would move the estimate."""

import torch
from torch import Tensor

from ddc_lightning.estimators.base import Fit, Model
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.inference.uncertainty import Response

_MATTERS = 0.25  # standard errors


def grid_shift(fit: Fit, coarse: Model, fine: Model, std_errors: Tensor) -> tuple[float, list[str]]:
    """Return the largest gap between a scoring step on each grid, and any doubt about it."""
    theta = fit.starts.theta[fit.members[0]]

    def step(model: Model) -> Tensor:
        utility, cells = model.utility, model.utility.cells(theta[None])[0]
        near = Linearization.at(model.problem, utility.layout, model.solve(cells).checked())
        scores = near.scoring_moments(cells, utility.derivatives(theta[None])[0].T).criterion
        response = Response.of(scores, utility, theta, fit.best_number)
        move = response.directions @ (response.slopes.T @ scores.at_cells(cells))
        return move[list(utility.layout.scalars.values())]

    scalars = list(coarse.utility.layout.scalars.values())
    gaps = ((step(fine) - step(coarse)) / std_errors[scalars]).abs().nan_to_num(0, 0)
    shift = float(torch.cat([gaps, gaps.new_zeros(1)]).max())
    return shift, [
        f"A finer grid for the continuous variables moves the estimate by {shift:.2g} standard "
        "errors. Raise data.states.NAME.nodes until it settles."
    ] * (shift > _MATTERS)
