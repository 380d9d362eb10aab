"""Utilities that are linear in their parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.mdp.tensors import FLOAT, as_tensor
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.bounds import Scalars, as_bounds, as_fixed
from ddc_lightning.utility.layout import Layout


class LinearUtility(Utility):
    """u(x, a) = W[x, a] · θ, for `features` W of shape (X, A, t).

    Args:
        names: one for each coefficient.
        initial_range: starts draw each coefficient uniformly from it.
        fixed: known values of some coefficients, by name.
        bounds: `[lower, upper]` for some coefficients, by name. None leaves a side open.
        shape: (X, A), if the features are given as a sparse (X · A, t) matrix.

    Examples:
        A machine of age 0, 1 or 2 is kept, at a cost for its age, or replaced, at a known price.

        >>> features = [[[-age, 0], [0, -1]] for age in range(3)]
        >>> utility = LinearUtility(features, ["wear", "price"], fixed={"price": 2.5})
        >>> utility.n_parameters
        1
    """

    is_parametric = True

    def __init__(
        self,
        features: Any,
        names: Sequence[str] | None = None,
        *,
        initial_range: tuple[float, float] = (0.0, 0.0),
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, Sequence[float | None]] | None = None,
        shape: tuple[int, int] | None = None,
    ) -> None:
        if shape is None:
            table = as_tensor("The features of a linear utility", features).cpu().numpy()
            if table.ndim != 3 or not table.size:
                raise InputError(
                    f"The features of a linear utility have shape {table.shape}, but must have "
                    "(states, actions, parameters)."
                )
            shape, features = (len(table), table.shape[1]), table.reshape(-1, table.shape[2])
        loading = sparse.csr_array(features, dtype=float)
        size = loading.shape[1]
        if not size or loading.shape[0] != shape[0] * shape[1]:
            raise InputError(
                f"The features of a linear utility have shape {loading.shape}, but must have a "
                f"column or more, and a row for each of {shape[0]} × {shape[1]} states and actions."
            )
        listed = [names] if isinstance(names, str) or not np.iterable(names) else names
        labels = [f"theta{k}" for k in range(size)] if names is None else list(map(str, listed))
        if len(labels) != size or len(set(labels)) != size:
            raise InputError(f"names must be {size} distinct names, one a feature, not {names}.")
        scalars = {label: cell for cell, label in enumerate(labels)}
        ranges = {name: as_bounds(f"bounds of '{name}'", x) for name, x in (bounds or {}).items()}
        ranges |= {name: as_fixed(f"fixed '{name}'", x) for name, x in (fixed or {}).items()}
        for name in ranges:
            require_choice("coefficient", name, labels)
        self._scalars = Scalars(labels, ranges)
        self.layout = Layout(shape, loading, scalars, bounds=self._scalars.bounds)
        self.lower, self.upper = self._scalars.lower, self._scalars.upper
        self.linear = torch.ones(len(self.lower), dtype=torch.bool)
        self.ridge = torch.zeros(len(self.lower), dtype=FLOAT)
        self._initial_range = initial_range

    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        theta = torch.from_numpy(generator.uniform(*self._initial_range, self.n_parameters))
        return theta.clamp(self.lower, self.upper)

    def cells(self, theta: Tensor) -> Tensor:
        return self._scalars.with_fixed(theta)

    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        out.zero_()[:, torch.arange(self.n_parameters), self._scalars.free] = 1
