"""The unnested fixed point estimator: random projections of the first-order conditions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ddc_lightning.errors import require_choice, require_count
from ddc_lightning.estimators.base import Context, Estimator, Fit
from ddc_lightning.estimators.discount import SeriesQuadratic, folded_series
from ddc_lightning.estimators.discount_series import Series
from ddc_lightning.estimators.moments import Moments, Quadratic, Weights, first_order_conditions
from ddc_lightning.estimators.projections import SCHEMES, frequency_influence, random_weights
from ddc_lightning.mdp.ledger import counted_as
from ddc_lightning.mdp.solvers import PolicySolver


@dataclass(frozen=True)
class UFXP(Estimator):
    """Args:
    moments: m, the number of projections.
    weights: how they are drawn: information, counts or normal.
    """

    moments: int = 400
    weights: str = "information"

    name = "ufxp"
    estimates_beta = True

    def __post_init__(self) -> None:
        require_count("estimator.moments", self.moments)
        require_choice("estimator.weights", self.weights, SCHEMES)

    def fit(self, context: Context) -> Fit:
        moments = self.build(context)
        return context.combine(context.minimize("ufxp", moments.criterion, None), moments)

    def build(self, context: Context) -> Moments:
        problem, utility = context.problem, context.utility
        with context.solving("Solving the duals"):
            weights = random_weights(problem, self.weights, self.moments, context.seed)
            criterion = self._criterion(context, weights)
        # A penalized linear term is a nuisance that brings its own information.
        free = int((~utility.linear | (utility.ridge == 0)).sum())
        if weights.n_moments <= free:
            remedy = (
                "Raise estimator.moments."
                if weights.n_moments == self.moments
                else "The data have no more conditions, so consider a smaller model."
            )
            context.warnings.append(
                f"The number of moments, {weights.n_moments}, does not exceed the number of "
                f"parameters, {free}, so the fit may not pin them down. {remedy}"
            )
        influence = partial(frequency_influence, problem, weights)
        return Moments(criterion, weights, problem.ccp, influence, efficient=False)

    def _criterion(self, context: Context, weights: Weights) -> Quadratic:
        problem, layout = context.problem, context.utility.layout

        def solve() -> dict[str, Tensor]:
            solver = PolicySolver(problem.transitions, problem.ccp, problem.beta)
            return {"duals": weights.duals(solver)}

        def expand() -> dict[str, Tensor]:
            return vars(folded_series(problem, layout, weights))

        if layout.beta_cell is None:
            duals = self._cached(context, weights, "duals", problem.beta, solve)["duals"]
            return first_order_conditions(problem, layout, weights, duals)
        series = Series(**self._cached(context, weights, "series", layout.loading, expand))
        return SeriesQuadratic(problem, layout, weights, series)

    def _cached(
        self,
        context: Context,
        weights: Weights,
        kind: str,
        setting: Any,
        build: Callable[[], dict[str, Tensor]],
    ) -> dict[str, Tensor]:
        problem = context.problem
        key = {
            "model": [problem.transitions.to_tree(), setting, problem.ccp],
            "data": [problem.fit_counts, problem.available, problem.shocks.to_tree()],
            # Some of Z itself, since a NumPy release may change the stream of a seed.
            "draws": [self.weights, self.moments, context.seed, weights.values[-50:]],
        }
        with counted_as(weights.n_moments):  # the estimate rests on them, cached or not
            entry, context.duals_from_cache = context.cache.get_or_build(kind, key, build)
        return {name: torch.as_tensor(array).to(problem.ccp) for name, array in entry.items()}
