"""The paper's two-step estimator: UFXP, then once more with optimal weights."""

from dataclasses import dataclass

from ddc_lightning.estimators.base import Context, Fit
from ddc_lightning.estimators.moments import Moments, first_order_conditions
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.estimators.ufxp import UFXP
from ddc_lightning.mdp.solvers import PolicySolver


@dataclass(frozen=True)
class OUFXP(UFXP):
    """Weights come from the best first-step start, and every start carries on from its own θ."""

    name = "oufxp"

    def fit(self, context: Context) -> Fit:
        starts = super().fit(context).starts
        problem, utility = context.problem, context.utility
        best = starts.theta[starts.ranking()[:1]]
        with context.solving("Solving the optimal weights and their duals"):
            solver = PolicySolver(problem.transitions, problem.ccp, problem.beta)
            log_odds = problem.shocks.inverse(problem.ccp)
            model = Linearization(problem, utility.layout, log_odds, solver, future=None)
            scores = model.scores(utility.derivatives(best)[0].T)
            weights = model.weights(scores)
            criterion = first_order_conditions(
                problem, utility.layout, weights, weights.duals(solver)
            )
        moments = Moments(criterion, weights, problem.ccp, lambda: scores, efficient=True)
        return context.combine(context.minimize("oufxp", criterion, starts), moments)
