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
    """β in [0, LARGEST_BETA], named beta. It is the last term of a sum, so β is θ[:, -1].

    β is clipped, not squashed, so its derivative is one even at a bound and it can leave again.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        loading = sparse.csr_array((shape[0] * shape[1], 1))
        self.layout = Layout(shape, loading, {"beta": 0}, beta_cell=0)
        self.linear = torch.ones(1, dtype=torch.bool)
        self.ridge = torch.zeros(1, dtype=FLOAT)

    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        return torch.from_numpy(generator.uniform(0.5, 0.99, 1))

    def cells(self, theta: Tensor) -> Tensor:
        fixed = theta.detach()
        return fixed.clamp(0, LARGEST_BETA) + (theta - fixed)

    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        out.fill_(1)


def clip_beta(utility: Utility, theta: Tensor) -> Tensor:
    """Move β back between its bounds in the (S, p) rows, in place, and return which rows moved."""
    if utility.layout.beta_cell is None:
        return torch.zeros(len(theta), dtype=torch.bool, device=theta.device)
    beta = theta.detach()[:, -1]
    outside = (beta < 0) | (beta > LARGEST_BETA)
    beta.clamp_(0, LARGEST_BETA)
    return outside


def at_bound(beta: Tensor) -> Tensor:
    """Return −1 where β is at its floor, 1 at its ceiling, and 0 between."""
    return (beta >= LARGEST_BETA).to(beta) - (beta <= 0).to(beta)
