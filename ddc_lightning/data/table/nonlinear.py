"""The terms of a study whose expressions have parameters of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.first_stage.differentiable import Differentiable
from ddc_lightning.first_stage.expressions import Expression, describe
from ddc_lightning.mdp.tensors import FLOAT
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.bounds import Bounds, Scalars
from ddc_lightning.utility.layout import Layout


@dataclass(frozen=True, eq=False)
class Curve:
    """The term `times` · Σ coefficient · feature. A feature has one value for each pair."""

    times: Expression
    features: dict[str, np.ndarray]


class Curves:
    """The sum of some curves as a function of `names`: their coefficients, then the parameters.

    It is computed once for each group of pairs that agree in all that it depends on. `membership`
    is the (pairs, groups) indicator.
    """

    def __init__(
        self, curves: Sequence[Curve], parameters: Sequence[str], pairs: pd.DataFrame
    ) -> None:
        features = {name: x for curve in curves for name, x in curve.features.items()}
        self.names = [*features, *parameters]
        table = np.column_stack([*features.values()])
        used = [name for name in pairs if any(name in curve.times.names for curve in curves)]
        keys = pd.DataFrame(np.column_stack([table, *(pd.factorize(pairs[x])[0] for x in used)]))
        active = np.flatnonzero(table.any(1))
        group = keys.iloc[active].groupby(list(keys)).ngroup().to_numpy()
        examples = active[np.unique(group, return_index=True)[1]]
        entries = (np.ones(len(active)), (active, group))
        self.membership = sparse.csr_array(entries, shape=(len(pairs), len(examples)))
        self._examples, self._n_coefficients = pairs[used].iloc[examples], len(features)
        self._parts = []
        for curve in curves:
            weights = table[examples] * np.isin([*features], [*curve.features])
            groups = np.flatnonzero(weights.any(1))
            times = Differentiable(curve.times, parameters, pairs, examples[groups])
            self._parts.append((curve, times, torch.tensor(groups), torch.tensor(weights[groups])))

    def __call__(self, scalars: Tensor) -> Tensor:
        """Map (S, names) to (S, groups)."""
        coefficients, parameters = scalars.tensor_split([self._n_coefficients], 1)
        total = scalars.new_zeros(len(scalars), len(self._examples))
        for _, times, groups, weights in self._parts:
            values = coefficients @ weights.T.to(scalars) * times(parameters)
            total = total.index_add(1, groups.to(scalars.device), values)
        return total

    def sizes(self, parameters: Tensor) -> Tensor:
        """Return the largest value that each coefficient multiplies, which must be finite."""
        sizes = parameters.new_zeros(self._n_coefficients)
        for curve, times, groups, weights in self._parts:
            values = times(parameters[None])[0]
            if not values.isfinite().all():
                place = describe(self._examples.iloc[groups[~values.isfinite()].numpy()])
                raise curve.times.error(
                    f"It has no finite value at {place} with these values of its parameters. "
                    "Change their start, or guard it with where() or max()."
                )
            sizes += (weights * values[:, None]).abs().amax(0)
        return sizes


class CurveUtility(Utility):
    """Its cells are the utility of each group and then the scalars, as a torch module's are.

    The first start has the parameters at `starts`, and the others are drawn around it.
    """

    is_parametric = True

    def __init__(
        self,
        curves: Curves,
        starts: Mapping[str, float],
        bounds: Mapping[str, Bounds],
        shape: tuple[int, int],
    ) -> None:
        self._curves, self._scalars = curves, Scalars(curves.names, bounds)
        self.lower, self.upper = self._scalars.lower, self._scalars.upper
        self.linear = torch.zeros(len(self.lower), dtype=torch.bool)
        self.ridge = torch.zeros_like(self.lower)
        parameters = torch.tensor([*starts.values()], dtype=FLOAT)
        sizes = curves.sizes(parameters)
        # A coefficient of zero would hide the parameters, so each term starts with a size of one.
        first = torch.cat([1 / torch.where(sizes > 0, sizes, 1.0), parameters])
        self._first = _reflected(first[self._scalars.free], self.lower, self.upper)
        n_pairs, n_groups = curves.membership.shape
        unloaded = sparse.csr_array((n_pairs, len(curves.names)))
        self.layout = Layout(
            shape,
            sparse.csr_array(sparse.hstack([curves.membership, unloaded])),
            {name: cell for cell, name in enumerate(curves.names, n_groups)},
            bounds=self._scalars.bounds,
        )

    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        noise = torch.from_numpy(generator.standard_normal(len(self._first)))
        spread = torch.where(self._first == 0, 0.5, self._first.abs())
        return _reflected(self._first + (start > 0) * spread * noise, self.lower, self.upper)

    def cells(self, theta: Tensor) -> Tensor:
        scalars = self._scalars.with_fixed(theta)
        return torch.cat([self._curves(scalars), scalars], 1)

    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        if self.n_parameters:  # one shift of all starts gives the derivatives of each
            shift = torch.zeros_like(theta[0])
            out.copy_(torch.func.jacfwd(lambda step: self.cells(theta + step))(shift).mT)

    def dead(self, theta: Tensor) -> Tensor:
        return ~self.cells(theta).isfinite().all(1)


def _reflected(values: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Mirror values into their bounds. Clipping would put many starts in one place."""
    return (2 * values.clamp(lower, upper) - values).clamp(lower, upper)
