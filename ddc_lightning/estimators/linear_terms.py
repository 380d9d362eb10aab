"""The best values of a utility's linear terms under a quadratic, given the rest."""

import torch
from torch import Tensor

from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.utility.base import Utility


class LinearTerms:
    """The `free` linear parameters. Each is a cell, and a row of `directions` picks it out."""

    def __init__(self, criterion: Quadratic, utility: Utility, free: Tensor, theta: Tensor) -> None:
        self.directions = utility.derivatives(theta[:1])[0, free]
        self._criterion, self._ridge = criterion, utility.ridge[free].to(theta)
        self._slopes = criterion.matrix @ self.directions.T
        gram = self._slopes.T @ self._slopes + torch.diag(self._ridge)
        self._root = inverse_root(gram, self.directions.square() @ criterion.sizes)[0]

    def step(self, cells: Tensor, starts: Tensor) -> Tensor:
        """Return the (S, k) changes that take these parameters to their best at (S, C) cells."""
        gradient = self._criterion.residuals(cells, starts) @ self._slopes
        gradient += self._ridge * (cells @ self.directions.T)
        return -gradient @ self._root @ self._root.T
