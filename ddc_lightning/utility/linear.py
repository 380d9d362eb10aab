"""Utilities that are linear in their parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.tensors import FLOAT, as_tensor
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.layout import Layout


class LinearUtility(Utility):
    """u(x, a) = W[x, a] · θ, for `features` W of shape (X, A, t).

    Starts draw each coefficient uniformly from `initial_range`.
    """

    def __init__(
        self,
        features: Any,
        names: Sequence[str] | None = None,
        *,
        initial_range: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        table = as_tensor("The features of a linear utility", features).cpu().numpy()
        if table.ndim != 3 or not table.size:
            raise InputError(
                f"The features of a linear utility have shape {table.shape}, but must have "
                "(states, actions, parameters)."
            )
        n_states, n_actions, size = table.shape
        listed = [names] if isinstance(names, str) or not np.iterable(names) else names
        labels = [f"theta{k}" for k in range(size)] if names is None else list(map(str, listed))
        if len(labels) != size or len(set(labels)) != size:
            raise InputError(f"names must be {size} distinct names, one a feature, not {names}.")
        loading = sparse.csr_array(table.reshape(-1, size))
        scalars = {label: cell for cell, label in enumerate(labels)}
        self.layout = Layout((n_states, n_actions), loading, scalars)
        self.linear = torch.ones(size, dtype=torch.bool)
        self.ridge = torch.zeros(size, dtype=FLOAT)
        self._initial_range = initial_range

    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        return torch.from_numpy(generator.uniform(*self._initial_range, self.n_parameters))

    def cells(self, theta: Tensor) -> Tensor:
        return theta

    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        out.zero_().diagonal(dim1=1, dim2=2).fill_(1)


class NuisanceUtility(LinearUtility):
    """Unreported terms whose coefficients are known to be standard normal errors.

    An error δF in the moves of `variable` acts on choices like the utility β δF V. Estimating it
    with this penalty keeps it out of the other terms, and carries its variance into their errors.
    """

    def __init__(self, features: Any, variable: str) -> None:
        super().__init__(features)
        cells = list(range(self.n_parameters))
        self.layout = replace(self.layout, scalars={}, corrections={variable: cells})
        self.ridge = torch.ones_like(self.ridge)
