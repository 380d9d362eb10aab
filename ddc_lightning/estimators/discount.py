"""The first-order conditions when β is one of the cells: b(β) + M(β) φ."""

import copy
from collections.abc import Callable

import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.estimators.discount_series import Series, dual_series
from ddc_lightning.estimators.moments import Quadratic, Weights, first_order_conditions
from ddc_lightning.mdp.ledger import counted_as
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import sparse_tensor
from ddc_lightning.utility.layout import Layout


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
