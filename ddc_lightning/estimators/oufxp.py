"""The paper's two-step estimator: UFXP, then once more with optimal weights."""

from dataclasses import dataclass

from ddc_lightning.estimators.base import Context, Fit
from ddc_lightning.estimators.discount import SeriesQuadratic, folded_series
from ddc_lightning.estimators.moments import Moments, Quadratic, first_order_conditions
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.estimators.ufxp import UFXP
from ddc_lightning.mdp.solvers import PolicySolver


@dataclass(frozen=True)
class OUFXP(UFXP):
    """Weights come from the best first-step start, and every start carries on from its own θ."""

    name = "oufxp"

    def fit(self, context: Context) -> Fit:
        problem, utility = context.problem, context.utility
        if utility.is_linear and utility.layout.beta_cell is None:
            # The weights are then the same at every θ, so a first step would change nothing.
            starts, best = None, problem.counts.new_zeros(1, utility.n_parameters)
        else:
            starts = super().fit(context).starts
            best = starts.theta[starts.ranking()[:1]]
        layout, cells = utility.layout, utility.cells(best)[0]
        with context.solving("Solving the optimal weights and their duals"):
            solver = PolicySolver(
                problem.transitions, problem.ccp, layout.beta(cells, problem.beta)
            )
            log_odds = problem.shocks.inverse(problem.ccp)
            future = None
            if layout.beta_cell is not None:
                rewards = (problem.ccp * (layout.utilities(cells) - log_odds)).sum(1, keepdim=True)
                future = problem.transitions.expect(solver.primal(rewards))
            model = Linearization(problem, layout, log_odds, solver, future)
            scores = model.scores(utility.derivatives(best)[0].T)
            weights = model.weights(scores)
            criterion: Quadratic = (
                first_order_conditions(problem, layout, weights, weights.duals(solver))
                if layout.beta_cell is None
                else SeriesQuadratic(
                    problem, layout, weights, folded_series(problem, layout, weights)
                )
            )
        moments = Moments(criterion, weights, problem.ccp, lambda: scores, efficient=True)
        return context.combine(context.minimize("oufxp", criterion, starts), moments)
