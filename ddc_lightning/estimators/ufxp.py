"""The unnested fixed point estimator: random projections of the first-order conditions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ddc_lightning.errors import require_choice, require_count
from ddc_lightning.estimators.base import Estimator, Fit, Model
from ddc_lightning.estimators.discount import SeriesQuadratic, folded_series
from ddc_lightning.estimators.discount_series import Series
from ddc_lightning.estimators.moments import Moments, Quadratic, Weights, first_order_conditions
from ddc_lightning.estimators.projections import SCHEMES, frequency_influence, random_weights
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.estimators.starts import Starts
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
    estimates_beta = is_quadratic = True

    def __post_init__(self) -> None:
        require_count("estimator.moments", self.moments)
        require_choice("estimator.weights", self.weights, SCHEMES)

    def stages(self, model: Model, warm: Starts | None = None) -> Stages[Fit]:
        moments = self.build(model)
        return model.combine((yield model.stage("ufxp", moments.criterion, warm)), moments)

    def build(self, model: Model) -> Moments:
        problem, utility = model.problem, model.utility
        with model.journal.solving("Solving the duals"):
            weights = random_weights(problem, self.weights, self.moments, model.search.seed)
            criterion = self._criterion(model, weights)
        # A penalized linear term is a nuisance that brings its own information.
        free = int((~utility.linear | (utility.ridge == 0)).sum())
        if weights.n_moments <= free:
            remedy = (
                "Raise estimator.moments."
                if weights.n_moments == self.moments
                else "The data have no more conditions, so consider a smaller model."
            )
            model.journal.warnings.append(
                f"The number of moments, {weights.n_moments}, does not exceed the number of "
                f"parameters, {free}, so the fit may not pin them down. {remedy}"
            )
        influence = partial(frequency_influence, problem, weights)
        return Moments(criterion, weights, problem.ccp, influence, efficient=False)

    def _criterion(self, model: Model, weights: Weights) -> Quadratic:
        problem, layout = model.problem, model.utility.layout

        def solve() -> dict[str, Tensor]:
            solver = PolicySolver(problem.transitions, problem.ccp, problem.beta)
            return {"duals": weights.duals(solver)}

        def expand() -> dict[str, Tensor]:
            return vars(folded_series(problem, layout, weights))

        if layout.beta_cell is None:
            duals = self._cached(model, weights, "duals", problem.beta, solve)["duals"]
            return first_order_conditions(problem, layout, weights, duals)
        series = Series(**self._cached(model, weights, "series", layout.loading, expand))
        return SeriesQuadratic(problem, layout, weights, series)

    def _cached(
        self,
        model: Model,
        weights: Weights,
        kind: str,
        setting: Any,
        build: Callable[[], dict[str, Tensor]],
    ) -> dict[str, Tensor]:
        problem = model.problem
        key = {
            "model": [problem.transitions.to_tree(), setting, problem.ccp],
            "data": [problem.fit_counts, problem.available, problem.shocks.to_tree()],
            # Some of Z itself, since a NumPy release may change the stream of a seed.
            "draws": [self.weights, self.moments, model.search.seed, weights.values[-50:]],
        }
        with counted_as(weights.n_moments):  # the estimate rests on them, cached or not
            entry, model.journal.duals_from_cache = model.search.cache.get_or_build(
                kind, key, build
            )
        return {name: torch.as_tensor(array).to(problem.ccp) for name, array in entry.items()}
