"""The unnested fixed point estimator: random projections of the first-order conditions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ddc_lightning.errors import require_choice, require_count
from ddc_lightning.estimators.base import Estimator, Fit, Model
from ddc_lightning.estimators.directions import outside_functions, plane, within
from ddc_lightning.estimators.discount import SeriesQuadratic, folded_series
from ddc_lightning.estimators.discount_series import Series
from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.kernel_error import moved
from ddc_lightning.estimators.moments import Moments, Quadratic, Weights, first_order_conditions
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.estimators.projections import SCHEMES, frequency_influence, random_weights
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.ledger import counted_as
from ddc_lightning.mdp.solvers import TOLERANCE, PolicySolver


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
        return with_kernel((yield from self.first_step(model, warm)))

    def first_step(self, model: Model, warm: Starts | None) -> Stages[Fit]:
        moments = self.build(model)
        if model.joint:
            with model.journal.solving("Allowing for error in the transitions"):
                cells = _pilot(model, moments.criterion)
                near = Linearization.at_first_stage(model.problem, model.utility.layout, cells)
                spread = moments.influence().square_() * near.expected[near.states, :, None]
                moments = near.error.folded(moments, noise=float(spread.sum((0, 1)).mean()))
        return model.combine((yield model.stage("ufxp", moments.criterion, warm)), moments)

    def build(self, model: Model) -> Moments:
        problem, layout, tolerance = model.problem, model.utility.layout, self._tolerance(model)
        kind = "duals" if tolerance == TOLERANCE else "rough_duals"

        def solve() -> dict[str, Tensor]:
            solver = PolicySolver(problem.transitions, problem.ccp, problem.beta, True, tolerance)
            return {"duals": weights.duals(solver)}

        def expand() -> dict[str, Tensor]:
            return vars(folded_series(problem, layout, weights))

        with model.journal.solving("Solving the duals"):
            weights = random_weights(problem, self.weights, self.moments, model.search.seed)
            if layout.beta_cell is None:
                duals = self._cached(model, weights, kind, problem.beta, solve)["duals"]
                criterion = first_order_conditions(problem, layout, weights, duals)
            else:
                series = Series(**self._cached(model, weights, "series", layout.loading, expand))
                duals, criterion = None, SeriesQuadratic(problem, layout, weights, series)
        self._check_count(model, weights.n_moments)
        influence = partial(frequency_influence, problem, weights)
        return Moments(criterion, weights, problem.ccp, influence, efficient=False, duals=duals)

    def _tolerance(self, model: Model) -> float:
        return TOLERANCE

    def _check_count(self, model: Model, n_moments: int) -> None:
        if n_moments <= model.utility.n_parameters:
            remedy = (
                "Raise estimator.moments."
                if n_moments == self.moments
                else "The data have no more conditions, so consider a smaller model."
            )
            model.journal.warnings.append(
                f"The number of moments, {n_moments}, does not exceed the number of parameters, "
                f"{model.utility.n_parameters}, so the fit may not pin them down. {remedy}"
            )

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


def with_kernel(fit: Fit) -> Fit:
    """Give the fit's model the transitions that go with its cells."""
    if fit.moments is None or fit.moments.folding is None:
        return fit
    normals = fit.moments.folding.normals(fit.moments.criterion.at_cells(fit.cells))
    return replace(fit, model=replace(fit.model, problem=moved(fit.model.problem, normals)))


def _pilot(model: Model, criterion: Quadratic) -> Tensor:
    """Return rough cells, whose values serve only to weight the moments. A function is a plane."""
    utility, drawn = model.utility, draw_start(model.utility, model.search.seed, 0)
    theta = criterion.placed(utility, drawn[None].to(criterion.matrix), model.descend)[0]
    if not utility.layout.functions:
        return utility.cells(model.descend(criterion, theta)[0][None])[0]
    cells, parts = utility.cells(theta[None])[0], [outside_functions(utility, theta)]
    for function in utility.layout.functions:
        cells[function.cells] = 0
        parts.append(within(function, plane(function).to_numpy(), cells))
    directions, near = torch.cat(parts, 1), criterion.near(cells)
    if utility.layout.beta_cell is not None:
        directions[utility.layout.beta_cell] = 0
    slopes = near.matrix @ directions
    root = inverse_root(slopes.T @ slopes, near.sizes @ directions.square())[0]
    return cells - directions @ root @ root.T @ (slopes.T @ near.at_cells(cells))
