"""The paper's two-step estimator: UFXP, then once more with optimal weights."""

from dataclasses import dataclass, replace

from torch import Tensor

from ddc_lightning.estimators.base import Fit, Model
from ddc_lightning.estimators.directions import beside, kernel_directions
from ddc_lightning.estimators.discount import SeriesQuadratic, folded_series
from ddc_lightning.estimators.moments import Moments, Quadratic, first_order_conditions
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.estimators.ufxp import UFXP, with_kernel


@dataclass(frozen=True)
class OUFXP(UFXP):
    """Weights come from the best first-step start, and every start carries on from its own θ."""

    name = "oufxp"

    def stages(self, model: Model, warm: Starts | None = None) -> Stages[Fit]:
        problem, utility, layout = model.problem, model.utility, model.utility.layout
        one_step = utility.is_linear and layout.beta_cell is None
        if one_step:  # the weights are the same at every θ, so a first step would change nothing
            starts, best = warm, problem.counts.new_zeros(1, utility.n_parameters)
        else:
            starts = (yield from self.first_step(model, warm)).starts
            best = starts.theta[starts.ranking()[:1]]
        with model.journal.solving("Solving the optimal weights and their duals"):
            directions = utility.derivatives(best)[0].T
            near = Linearization.at_first_stage(problem, layout, utility.cells(best)[0])
            if one_step and model.joint:  # but the transitions' error acts through the values
                best = model.descend(_optimal(near, directions).criterion, best[0])[0][None]
                near = replace(near, cells=utility.cells(best)[0])
            if model.joint:
                kernel = kernel_directions(near, directions, utility.is_parametric)
                moments = near.error.folded(_optimal(near, beside(directions, kernel)), kernel)
            else:
                moments = _optimal(near, directions)
        starts = yield model.stage("oufxp", moments.criterion, starts)
        return with_kernel(model.combine(starts, moments))


def _optimal(near: Linearization, directions: Tensor) -> Moments:
    problem, layout = near.problem, near.layout
    scores, matrix, _ = near.scores_and_matrix(directions)
    weights = near.weights(scores)
    if layout.beta_cell is None and matrix is not None and near.cells is not None:
        future = problem.beta * problem.transitions.expect(near.values[:, None])[..., 0]
        gaps = (near.choice_values - layout.utilities(near.cells) - future) * problem.available
        offset = weights.project(gaps) - matrix @ near.cells
        duals, criterion = None, Quadratic(matrix, offset, weights.sizes(layout))
    elif layout.beta_cell is None:
        duals = weights.duals(near.solver)
        criterion = first_order_conditions(problem, layout, weights, duals)
    else:
        series = folded_series(problem, layout, weights)
        duals, criterion = None, SeriesQuadratic(problem, layout, weights, series)
    return Moments(criterion, weights, problem.ccp, lambda: scores, efficient=True, duals=duals)
