"""The first-order conditions when β is one of the cells: b(β) + M(β) φ."""

import copy
from collections.abc import Callable, Iterable

import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.estimators.discount_series import Series, dual_series
from ddc_lightning.estimators.moments import Quadratic, Weights, first_order_conditions
from ddc_lightning.estimators.objective import Descend
from ddc_lightning.mdp.ledger import counted_as
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import sparse_tensor
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.layout import Layout

BETA_GRID = (0.0, 0.2, 0.4, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.96, 0.98, 0.99, 0.997, 0.9997)
_MIDDLE = 0.9
_SMALL_GAIN = 0.1


class SeriesQuadratic(Quadratic):
    """The quadratic at β = 0, plus a series of (m, C) terms for what the duals add.

    β is the last cell. It has no loading, so its column of each term holds that term's offset.
    """

    is_quadratic = False

    def __init__(self, problem: Problem, layout: Layout, weights: Weights, series: Series) -> None:
        no_duals = problem.ccp.new_zeros(problem.n_states, weights.n_moments)
        static = first_order_conditions(problem, layout, weights, no_duals)
        super().__init__(static.matrix, static.offset, static.sizes)
        self._series = series

    def _moments(self, cells: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (3, S, K) factors, and the (3, S, m) moments with two derivatives in β."""
        factors, terms = self._series.factors(cells[:, -1]), self._series.terms
        affine = torch.cat([cells[:, :-1], cells.new_ones(len(cells), 1)], 1)
        products = (affine @ terms.flatten(0, 1).T).unflatten(1, terms.shape[:2])
        moments = (factors.transpose(0, 1) @ products).transpose(0, 1)
        moments[0] += super().residuals(cells, starts)
        return factors, moments

    def _slopes(self, factors: Tensor, beta_slopes: Tensor) -> Tensor:
        """Return the (S, m, C) derivatives of the moments."""
        slopes = self._series.combine(factors).add_(self.matrix)
        slopes[..., -1] = beta_slopes
        return slopes

    def _pulled_back(self, factors: Tensor, residuals: Tensor) -> Tensor:
        """Return (S, m) residuals times the series with these (S, K) factors."""
        weights = factors[..., None] * residuals[:, None]
        return weights.flatten(1) @ self._series.terms.flatten(0, 1)

    def residuals(self, cells: Tensor, starts: Tensor) -> Tensor:
        return self._moments(cells, starts)[1][0]

    def gradient(self, cells: Tensor, starts: Tensor) -> Tensor:
        factors, (residuals, first, _) = self._moments(cells, starts)
        gradient = residuals @ self.matrix + self._pulled_back(factors[0], residuals)
        gradient[:, -1] = (residuals * first).sum(1)
        return 2 * gradient

    def curvature(self, cells: Tensor, starts: Tensor, jacobian: Tensor, exact: bool) -> Tensor:
        factors, (residuals, first, second) = self._moments(cells, starts)
        slopes = (jacobian @ self._slopes(factors[0], first).to(jacobian).mT).to(cells)
        curvature = slopes @ slopes.mT
        if exact:
            cross = self._pulled_back(factors[1], residuals)
            cross[:, -1] = (residuals * second).sum(1) / 2
            half = (jacobian @ cross[..., None]) * jacobian[:, None, :, -1]
            curvature += half + half.mT
        return 2 * curvature

    def begin(self, utility: Utility, theta: Tensor, starts: Tensor) -> Tensor:
        return theta

    def placed(self, utility: Utility, drawn: Tensor, descend: Descend) -> Tensor:
        """Give the random starts the β at which the first one's profile is lowest."""
        drawn = drawn.clone()
        drawn[:, -1] = _MIDDLE
        # At β = 0 a cost that every action pays has no gradient, so no start begins there.
        reached = profile(descend, self, drawn[0], BETA_GRID[1:])
        beta = min(reached, key=lambda point: reached[point][1])
        drawn[:, -1] = beta
        if utility.is_parametric:
            drawn[0] = reached[beta][0]
        return self.at(beta).begin(utility, drawn, torch.arange(len(drawn)))

    def near(self, cells: Tensor) -> Quadratic:
        factors, moments = self._moments(cells[None], torch.zeros(1, dtype=torch.long))
        matrix = self._slopes(factors[0], moments[1])[0]
        return Quadratic(matrix, moments[0, 0] - matrix @ cells, self.sizes)

    def at(self, beta: float) -> Quadratic:
        """Return the criterion with β held at this value, whatever its cell says."""
        added = self._series.combine(self._series.factors(self.matrix.new_tensor([beta]))[0])[0]
        matrix = self.matrix + added
        matrix[:, -1] = 0
        return Quadratic(matrix, self.offset + added[:, -1], self.sizes)

    def shifted(self, shifts: Tensor) -> "SeriesQuadratic":
        moved = copy.copy(self)
        moved.offset = self.offset + shifts
        return moved

    def mixed(self, mix: Tensor) -> "SeriesQuadratic":
        moved = copy.copy(self)
        vars(moved).update(vars(super().mixed(mix)))
        moved._series = Series(self._series.functions, mix @ self._series.terms)
        return moved


def folded_series(problem: Problem, layout: Layout, weights: Weights) -> Series:
    """Return the series of these weights' duals at the problem's CCPs, folded onto the cells."""
    with counted_as(weights.n_moments):
        return dual_series(problem.transitions, problem.ccp, weights, _folder(problem, layout))


def _folder(problem: Problem, layout: Layout) -> Callable[[Tensor], Tensor]:
    """Return the map from (X, k) duals to (k, C): each cell's Σ P λ, and λ′ε(P) in β's place."""
    policy = problem.ccp.cpu().numpy()
    by_state = sparse.kron(sparse.eye_array(problem.n_states), [[1] * problem.n_actions])
    averaged = by_state @ sparse.diags_array(policy.ravel()) @ layout.loading[:, :-1]
    shocks = problem.shocks.expected_shock(problem.ccp).cpu().numpy()[:, None]
    matrix = sparse_tensor(sparse.hstack([averaged, shocks]).T).to(problem.ccp.device)
    return lambda duals: (matrix @ duals.contiguous()).T


def profile(
    descend: Descend, criterion: SeriesQuadratic, theta: Tensor, grid: Iterable[float]
) -> dict[float, tuple[Tensor, float]]:
    """Minimize with β held at each point, and return the θ and the objective reached there."""
    points = sorted(set(grid))
    reached: dict[float, tuple[Tensor, float]] = {}

    def walk(origin: Tensor) -> None:
        """Go up and then down from this θ's β, for as long as that improves on what is known."""
        beta = float(origin[-1])
        above = [b for b in points if b > beta or (b == beta and not reached)]
        for side in (above, [b for b in points[::-1] if b < beta]):
            latest = origin
            for point in side:
                latest, objective = descend(criterion.at(point), latest)
                if point in reached and not objective < reached[point][1] - _SMALL_GAIN:
                    break
                reached[point] = torch.cat([latest[:-1], latest.new_tensor([point])]), objective

    walk(theta)
    walk(min(reached.values(), key=lambda pair: pair[1])[0])  # a network improves along the way
    return dict(sorted(reached.items()))
