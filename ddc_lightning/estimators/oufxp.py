"""The paper's two-step estimator: UFXP, then once more with optimal weights."""

from dataclasses import dataclass

from ddc_lightning.estimators.base import Fit, Model
from ddc_lightning.estimators.discount import SeriesQuadratic, folded_series
from ddc_lightning.estimators.moments import Moments, Quadratic, first_order_conditions
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.estimators.ufxp import UFXP
from ddc_lightning.mdp.solvers import PolicySolver


@dataclass(frozen=True)
class OUFXP(UFXP):
    """Weights come from the best first-step start, and every start carries on from its own θ."""

    name = "oufxp"

    def stages(self, model: Model, warm: Starts | None = None) -> Stages[Fit]:
        problem, utility = model.problem, model.utility
        if utility.is_linear and utility.layout.beta_cell is None:
            # The weights are then the same at every θ, so a first step would change nothing.
            starts, best = warm, problem.counts.new_zeros(1, utility.n_parameters)
        else:
            starts = (yield from super().stages(model, warm)).starts
            best = starts.theta[starts.ranking()[:1]]
        layout, cells = utility.layout, utility.cells(best)[0]
        with model.journal.solving("Solving the optimal weights and their duals"):
            solver = PolicySolver(
                problem.transitions, problem.ccp, layout.beta(cells, problem.beta)
            )
            log_odds = problem.shocks.inverse(problem.ccp)
            future = None
            if layout.beta_cell is not None:
                rewards = (problem.ccp * (layout.utilities(cells) - log_odds)).sum(1, keepdim=True)
                future = problem.transitions.expect(solver.primal(rewards))
            near = Linearization(problem, layout, log_odds, solver, future)
            scores = near.scores(utility.derivatives(best)[0].T)
            weights = near.weights(scores)
            criterion: Quadratic = (
                first_order_conditions(problem, layout, weights, weights.duals(solver))
                if layout.beta_cell is None
                else SeriesQuadratic(
                    problem, layout, weights, folded_series(problem, layout, weights)
                )
            )
        moments = Moments(criterion, weights, problem.ccp, lambda: scores, efficient=True)
        return model.combine((yield model.stage("oufxp", criterion, starts)), moments)
