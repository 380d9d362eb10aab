"""The best values of a utility's linear terms under a quadratic, given the rest."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.utility.base import Utility

if TYPE_CHECKING:
    from ddc_lightning.estimators.moments import Quadratic


class LinearTerms:
    """The `free` linear parameters. Each is a cell, and a row of `directions` picks it out."""

    def __init__(
        self, criterion: "Quadratic", utility: Utility, free: Tensor, theta: Tensor
    ) -> None:
        self.directions = utility.derivatives(theta[:1])[0, free]
        self._criterion, self._ridge = criterion, utility.ridge[free].to(theta)
        self._bounds = utility.lower[free].to(theta), utility.upper[free].to(theta)
        self._slopes = criterion.matrix @ self.directions.T
        self._gram = self._slopes.T @ self._slopes + torch.diag(self._ridge)
        self._sizes = self.directions.square() @ criterion.sizes
        self._root = inverse_root(self._gram, self._sizes)[0]

    def best(self, cells: Tensor, starts: Tensor) -> Tensor:
        """Return their (S, k) best values within their bounds, at (S, C) cells."""
        values = cells @ self.directions.T
        gradient = self._criterion.residuals(cells, starts) @ self._slopes + self._ridge * values
        best = values - gradient @ self._root @ self._root.T
        for row in (best != best.clamp(*self._bounds)).any(1).nonzero()[:, 0]:
            best[row] = self._within_bounds(values[row], gradient[row])
        return best

    def _within_bounds(self, origin: Tensor, gradient: Tensor) -> Tensor:
        """The active-set method: step as far as a bound allows, and hold what presses on one."""
        lower, upper = self._bounds
        point = origin.clamp(lower, upper)
        held = (point == lower) | (point == upper)
        for _ in range(10 * len(point) + 10):
            root = inverse_root(self._gram[~held][:, ~held], self._sizes[~held])[0]
            step = torch.zeros_like(point)
            step[~held] = -root @ (root.T @ (gradient + self._gram @ (point - origin))[~held])
            wall = torch.where(step > 0, upper, lower)
            length, first = torch.where(step != 0, (wall - point) / step, torch.inf).min(0)
            point = point + length.clamp(max=1) * step
            if length < 1:
                point[first], held[first] = wall[first], True
                continue
            slope = (gradient + self._gram @ (point - origin)) / self._gram.diagonal().sqrt()
            inward = (torch.where(point == lower, -slope, slope) * held).nan_to_num()
            if not inward.max() > 1e-9:
                break
            held[inward.argmax()] = False
        return point
