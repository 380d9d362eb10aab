"""A neural function of some state variables, with optional shape restrictions."""

import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.limits import require_within
from ddc_lightning.mdp.cores import product
from ddc_lightning.mdp.tensors import FLOAT, as_tensor
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.grid import Grid, interpolation
from ddc_lightning.utility.perceptron import Pass, Perceptron
from ddc_lightning.utility.smoothing import AUTO, LADDER, RELEASED_RIDGE, ladder_of

_SKETCHED = 36  # levels


class NetworkUtility(Utility):
    """u(x, a) = coefficients[x, a] · h(inputs[x]), where h is a restricted network n.

    With ridge "auto", h is also divided by the typical size of the coefficients, so that the
    penalty is in units of utility.

    Args:
        name: the function's name in the outputs.
        inputs: one row for each state. Columns that are not numbers become dummies.
        coefficients: (A,) or (X, A). A cost that every action pays is `[-1] * A`.
        architecture: layers, activation and ridge.
        interactions: also feed the network the product of each pair of columns.
        nonnegative: h = softplus(n), or ReLU(n − n₀) with `zero_at`.
        zero_at: `{column: level}`, where h is zero: h = n − n₀.
        monotone: `{column: "increasing"}` or `"decreasing"`. h then sums n² along the column.
        steps: the weight of each level in that sum. By default, its share of the column's range.
        continuous: columns with too many values to list. h is estimated at knots, and is linear
            between them.
        raw_products: multiply the columns as they are, as the paper does. With ridge "auto" they
            are otherwise measured from their lowest values, so that their origins do not matter.

    Examples:
        >>> stock = pd.DataFrame({"stock": range(10)})
        >>> cost = NetworkUtility("cost", stock, [-1, -1], zero_at={"stock": 0})
        >>> cost.layout.shape, cost.n_parameters
        ((10, 2), 73)
    """

    is_thread_safe = True

    def __init__(
        self,
        name: str,
        inputs: pd.DataFrame,
        coefficients: Any,
        architecture: Architecture | None = None,
        *,
        interactions: bool = True,
        nonnegative: bool = False,
        zero_at: Mapping[str, Any] | None = None,
        monotone: Mapping[str, str] | None = None,
        steps: Any = None,
        continuous: Collection[str] = (),
        raw_products: bool = False,
    ) -> None:
        architecture = architecture or Architecture()
        restricted = {*(zero_at or ()), *(monotone or ())}
        if len(restricted) > 1:
            raise InputError(
                f"zero_at and monotone of '{name}' can restrict one column, the same for both, "
                f"not {sorted(restricted)}."
            )
        along = next(iter(restricted), None)
        self.grid = Grid(inputs, along, continuous, zero_at)
        auto, self._architecture = architecture.ridge == AUTO, architecture
        self._interactions, self.has_kinks = interactions, architecture.activation == "relu"
        labels = self._build_network(from_lowest=auto and not raw_products)
        size = self._network.n_parameters
        require_within("weights in a network", size, "model.hidden")
        self.linear = torch.zeros(size, dtype=torch.bool)
        ridge = RELEASED_RIDGE if auto else float(architecture.ridge)
        self.ridge = torch.full((size,), ridge, dtype=FLOAT)
        self._positive = nonnegative and not zero_at
        self._anchor = self._steps = None
        self._decreasing = False
        if zero_at:
            levels, (level,) = list(self.grid.levels), zero_at.values()
            require_choice(f"level of '{along}' in zero_at", level, levels)
            self._anchor = levels.index(level)
        if monotone:
            (direction,) = monotone.values()
            require_choice("monotone direction", direction, ("increasing", "decreasing"))
            self._decreasing = direction == "decreasing"
            self._steps = self._level_weights(steps)
        sign = 0 if not monotone else -1 if self._decreasing else 1
        self.layout = self.grid.layout(name, coefficients, self._anchor, nonnegative, sign)
        base = -1 if self._decreasing else 0  # where a monotone function is lowest
        self._intercept = torch.zeros(self.grid.shape[1], dtype=FLOAT)
        self._intercept[base] = self._anchor is None
        at_base = self._anchor == base % self.grid.shape[1]
        self._clipped = nonnegative and bool(zero_at) and not (monotone and at_base)
        self._unit, self._spread = 1.0, torch.ones_like(self.ridge)
        if auto:
            self._unit = 1 / _typical_size(coefficients)
            self.ladder, self.centres = self._ladder(along, len(labels))
            # Labels begin alike, so that their order and their names cannot matter.
            first = self._network.layers(self._spread)[0][0]
            for place, label in enumerate(labels, first.shape[1] - len(labels)):
                first[:, place] = label in (zero_at or {}).items()

    def _build_network(self, from_lowest: bool) -> list[tuple[str, Any]]:
        features, labels = self.grid.features(self._interactions, from_lowest)
        layers = self._architecture
        self._network = Perceptron(features, layers.hidden, layers.activation)
        return labels

    def _ladder(self, along: str | None, n_labels: int) -> tuple[Tensor, Tensor]:
        numbers = list(self.grid.points.select_dtypes(["number", "bool"]))
        place, zero = numbers.index(along) if along in numbers else None, None
        # A clipped function bends sharply by itself, and a steep unit would only hold it at zero.
        if place is not None and self._anchor is not None and not self._clipped:
            zero = float(self._network.features[place, self._anchor])
        return ladder_of(self._network, len(numbers), n_labels, place, zero)

    def as_released(self) -> Utility:
        released = copy.copy(self)
        released._build_network(from_lowest=False)
        released.ladder = released.centres = None
        released._unit, released._spread = 1.0, torch.ones_like(self.ridge)
        return released

    def _level_weights(self, steps: Any) -> Tensor:
        levels = self.grid.levels
        if steps is None:
            numeric = pd.api.types.is_numeric_dtype(levels)
            gaps = np.diff(np.asarray(levels, float) if numeric else np.arange(len(levels)))
            gaps = gaps / max(gaps.sum(), 1e-300)
            steps = np.append(gaps, 0) if self._decreasing else np.append(0, gaps)
        weights = as_tensor("steps", steps, (len(levels),)).clone()
        weights[-1 if self._decreasing else 0] = 0
        return weights

    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        theta = self._network.initial(generator) * self._spread
        if self.ladder is None or self.centres is None:
            return theta
        rung = start % len(LADDER)  # what its rung holds back most begins small
        return (
            self.centres[rung]
            + theta * (self.ladder[rung] / LADDER[rung].ridge).clamp(min=1).rsqrt()
        )

    def _increments(self, outputs: Tensor) -> Tensor:
        """Return what each of the (S, N) outputs adds to h, as (S, groups, levels)."""
        raw = outputs.unflatten(-1, self.grid.shape)
        level = functional.softplus(raw, threshold=36) if self._positive else raw
        if self._steps is None:
            return level
        return self._steps.to(raw) * raw**2 + self._intercept.to(raw) * level

    def _slopes(self, outputs: Tensor) -> Tensor:
        """Return the (S, N) derivatives of the increments."""
        raw = outputs.unflatten(-1, self.grid.shape)
        slope = raw.sigmoid() if self._positive else torch.ones_like(raw)
        if self._steps is not None:
            slope = 2 * self._steps.to(raw) * raw + self._intercept.to(raw) * slope
        return self._unit * slope.flatten(1)

    def _bends(self, outputs: Tensor) -> Tensor:
        """Return the (S, N) second derivatives of the increments."""
        raw = outputs.unflatten(-1, self.grid.shape)
        bend = raw.sigmoid() * (-raw).sigmoid() if self._positive else torch.zeros_like(raw)
        if self._steps is not None:
            bend = 2 * self._steps.to(raw) + self._intercept.to(raw) * bend
        return self._unit * bend.flatten(1)

    def _accumulate(self, increments: Tensor, backward: bool) -> Tensor:
        if self._steps is None:
            return increments
        return increments.flip(-1).cumsum(-1).flip(-1) if backward else increments.cumsum(-1)

    def _cells(self, outputs: Tensor) -> Tensor:
        total = self._accumulate(self._increments(outputs), self._decreasing)
        if self._anchor is not None:
            total = total - total[..., self._anchor, None]
        return self._unit * (total.relu() if self._clipped else total).flatten(1)

    def _on_increments(self, cells: Tensor, weights: Tensor) -> Tensor:
        """Turn (S, C) weights on the cells into weights on the increments."""
        weights = weights * (cells > 0) if self._clipped else weights.clone()
        grid = weights.unflatten(-1, self.grid.shape)
        if self._anchor is not None:
            grid[..., self._anchor] -= grid.sum(-1)
        return self._accumulate(grid, not self._decreasing).flatten(1)

    def cells(self, theta: Tensor) -> Tensor:
        return self._cells(Pass(self._network, theta).outputs)

    def pullback(self, theta: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        network = Pass(self._network, theta)
        cells, slopes = self._cells(network.outputs), self._slopes(network.outputs)
        return cells, lambda weights: network.gradient(self._on_increments(cells, weights) * slopes)

    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        network = Pass(self._network, theta.to(out.dtype))
        network.jacobian(self._slopes(network.outputs), out)
        grid = out.unflatten(-1, self.grid.shape)
        if self._steps is not None:
            grid.copy_(self._accumulate(grid, self._decreasing))
        if self._anchor is not None:
            grid -= grid[..., self._anchor, None].clone()
        if self._clipped:
            out *= (self._cells(network.outputs) > 0).to(out.dtype)[:, None]

    def sketch(self, rows: Tensor) -> Callable[[Tensor], Tensor]:
        """Along very many levels the Jacobian is taken at a few, and is linear between them."""
        groups, count = self.grid.shape
        numeric = pd.api.types.is_numeric_dtype(self.grid.levels)
        if count < 2 * _SKETCHED or self._steps is not None or not numeric:
            return super().sketch(rows)
        kept = np.union1d(np.linspace(0, count - 1, _SKETCHED).round(), self._anchor or 0).astype(
            int
        )
        levels = pd.DataFrame({"level": self.grid.levels})
        shares = torch.from_numpy(interpolation(levels.iloc[kept], levels).toarray()).to(rows)
        folded = (rows.unflatten(1, self.grid.shape) @ shares).flatten(1)
        coarse = copy.copy(self)
        coarse.grid, coarse._network = copy.copy(self.grid), copy.copy(self._network)
        coarse.grid.shape = (groups, len(kept))
        features = self._network.features.unflatten(1, self.grid.shape)
        coarse._network.features = features[..., kept].flatten(1)
        coarse._anchor = self._anchor and int(kept.searchsorted(self._anchor))

        def slopes(theta: Tensor) -> Tensor:
            coarse.jacobian(theta, jacobian := theta.new_empty(*theta.shape, folded.shape[1]))
            return product(jacobian, folded.T)

        return slopes

    def bending(self, theta: Tensor, weights: Tensor) -> Tensor:
        network = Pass(self._network, theta)
        outputs = network.outputs
        weights = self._on_increments(self._cells(outputs), weights)
        return network.hessian(weights * self._slopes(outputs), weights * self._bends(outputs))

    def dead(self, theta: Tensor) -> Tensor:
        values = self.cells(theta)
        if self._anchor is None:
            return (
                values.amax(1) - values.amin(1) == 0 if values.shape[1] > 1 else super().dead(theta)
            )
        return (values == 0).all(1)


def _typical_size(coefficients: Any) -> float:
    """Return the root mean square of those that are not zero."""
    table = as_tensor("coefficients", coefficients)
    return float(table[table != 0].square().mean().sqrt()) if table.any() else 1.0
