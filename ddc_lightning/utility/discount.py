"""The discount factor as one more parameter, which has no direct effect on the utilities."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.mdp.tensors import FLOAT
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.layout import Layout

LARGEST_BETA = 1 - 1e-6


class Discount(Utility):
    """β in [0, LARGEST_BETA], named beta. It is the last term of a sum, so β is θ[:, -1]."""

    is_parametric = True

    def __init__(self, shape: tuple[int, int]) -> None:
        loading = sparse.csr_array((shape[0] * shape[1], 1))
        self.layout = Layout(shape, loading, {"beta": 0}, beta_cell=0)
        self.linear = torch.ones(1, dtype=torch.bool)
        self.ridge = torch.zeros(1, dtype=FLOAT)
        self.lower, self.upper = self.ridge.clone(), self.ridge + LARGEST_BETA

    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        return torch.from_numpy(generator.uniform(0.5, 0.99, 1))

    def cells(self, theta: Tensor) -> Tensor:
        return theta

    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        out.fill_(1)
