"""The inputs at which a function is estimated, and the features that a network sees for them."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.mdp.tensors import as_tensor
from ddc_lightning.utility.layout import Function, Layout

_CELLS = 600  # what continuous inputs aim at, so that each round can use every cell
_FEWEST_KNOTS, _MOST_KNOTS = 4, 41
_MOST_CONTINUOUS = 6


class Grid:
    """Every combination of the other columns that occurs, times every level of column `along`.

    Shape restrictions then act on the last axis of an array of `shape` (groups, levels). The
    levels of a `continuous` column are knots, which include its value in `through`, and a state
    takes the function's interpolated value.
    """

    def __init__(
        self,
        inputs: pd.DataFrame,
        along: str | None = None,
        continuous: Collection[str] = (),
        through: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(inputs, pd.DataFrame) or inputs.empty or inputs.isna().any(axis=None):
            raise InputError(
                "A network's inputs must be a DataFrame with one row for each state, and no "
                "missing values."
            )
        self.along = inputs.columns[-1] if along is None else along
        require_choice("network input", self.along, inputs.columns)
        knots = _knots(inputs, continuous, through or {})
        others = [name for name in inputs if name != self.along and name not in knots]
        points = inputs[others].drop_duplicates().sort_values(others) if others else None
        for name in [*(name for name in knots if name != self.along), self.along]:
            self.levels = pd.factorize(knots.get(name, inputs[name]), sort=True)[1]
            column = pd.DataFrame({name: self.levels})
            points = column if points is None else points.merge(column, how="cross")
        assert points is not None
        self.points = points[inputs.columns]
        self.shape = (len(points) // len(self.levels), len(self.levels))
        self._shares = interpolation(self.points, inputs)

    def features(
        self, interactions: bool, from_lowest: bool
    ) -> tuple[Tensor, list[tuple[str, Any]]]:
        """Return standardized (features, points), and the column and label of the last ones.

        They are the numbers, their products, and dummies. Products are free of the numbers' origins
        only if these are measured `from_lowest`.
        """
        numeric = self.points.select_dtypes(["number", "bool"])
        columns = [numeric[name].to_numpy(float) for name in numeric]
        if from_lowest:
            columns = [column - column.min() for column in columns]
        if interactions:
            columns += [left * right for left, right in itertools.combinations(columns, 2)]
        labels = []
        for name in self.points.columns.difference(numeric.columns):
            dummies = pd.get_dummies(self.points[name])
            columns += list(dummies.to_numpy(float).T)
            labels += [(name, label) for label in dummies]
        table = as_tensor("A network's inputs", np.stack(columns))
        spread = table.std(1, correction=0, keepdim=True)
        return (table - table.mean(1, keepdim=True)) / torch.where(spread > 0, spread, 1.0), labels

    def layout(self, name: str, coefficients: Any, *restrictions: Any) -> Layout:
        """Return the layout in which the function, times `coefficients`, enters the utility.

        `restrictions` are the last fields of `Function`.
        """
        n_states = self._shares.shape[0]
        table = as_tensor(f"The coefficients of '{name}'", coefficients).cpu().numpy()
        if table.ndim not in (1, 2) or (table.ndim == 2 and len(table) != n_states):
            raise InputError(
                f"The coefficients of '{name}' have shape {table.shape}, but must have (actions,) "
                f"or ({n_states}, actions)."
            )
        table = np.broadcast_to(table, (n_states, table.shape[-1]))
        pairs = np.flatnonzero(table)
        places = (pairs, pairs // table.shape[1])
        by_state = sparse.csr_array((table.ravel()[pairs], places), shape=(table.size, n_states))
        nearest = _largest_in_each_row(self._shares)
        function = Function(name, 0, self.points, nearest, self.shape[1], *restrictions)
        return Layout(table.shape, by_state @ self._shares, functions=[function])


def _knots(
    inputs: pd.DataFrame, names: Collection[str], through: Mapping[str, Any]
) -> dict[str, pd.Series]:
    """Place knots between even spacing and quantiles: dense in the bulk, and yet in the tails."""
    if not names:
        return {}
    for name in names:
        require_choice("continuous input", name, inputs.select_dtypes("number").columns)
    if len(names) > _MOST_CONTINUOUS:
        raise InputError(
            f"A network takes at most {_MOST_CONTINUOUS} continuous inputs, not {len(names)}. "
            "Split it into two terms, or move some inputs to a formula."
        )
    discrete = inputs.drop(columns=list(names))
    groups = 1 if discrete.empty else len(discrete.drop_duplicates())
    count = int(np.clip((_CELLS / groups) ** (1 / len(names)), _FEWEST_KNOTS, _MOST_KNOTS))
    knots = {}
    for name in names:
        values = np.unique(inputs[name].to_numpy(float))
        if len(values) > count:
            ranks = np.linspace(0, 1, len(values)) + (values - values[0]) / np.ptp(values)
            values = np.interp(np.linspace(0, 2, count), ranks, values)
        if name in through:
            values = np.append(values, as_tensor(f"zero_at of '{name}'", through[name]).item())
        knots[name] = pd.Series(values)
    return knots


def interpolation(points: pd.DataFrame, rows: pd.DataFrame) -> sparse.csr_array:
    """Return the (rows, points) shares that carry a function from `points` to any `rows`.

    It is linear between the levels of each number and constant beyond them, so it keeps every
    shape restriction. Labels must match.
    """
    keys, corners = np.zeros(len(points), np.int64), [(np.zeros(len(rows), np.int64), 1.0)]
    for name in points:
        if name not in rows:
            raise InputError(f"The rows lack the function's input '{name}'. Add that column.")
        codes, levels = pd.factorize(points[name], sort=True)
        keys = keys * len(levels) + codes
        sides = _neighbours(name, levels, rows[name])
        corners = [
            (key * len(levels) + code, weight * share)
            for key, weight in corners
            for code, share in sides
        ]
    cells = np.column_stack([pd.Index(keys).get_indexer(key) for key, _ in corners])
    shares = np.column_stack([share for _, share in corners])
    used = shares > 0
    if len(lacking := np.flatnonzero((used & (cells < 0)).any(1))):
        place = rows[points.columns].iloc[lacking[0]].to_dict()
        raise InputError(
            f"The function was not estimated around {place}, since no state has that combination "
            "of inputs. Leave out such rows."
        )
    ends = np.append(0, used.sum(1).cumsum())
    return sparse.csr_array((shares[used], cells[used], ends), shape=(len(rows), len(points)))


def _neighbours(name: str, levels: pd.Index, values: pd.Series) -> list[tuple[Any, np.ndarray]]:
    """Return the code and share of the level below each value, and of the one above if needed."""
    if not pd.api.types.is_numeric_dtype(levels):
        codes = pd.Index(list(levels)).get_indexer(values)
        if (codes < 0).any():
            require_choice(f"level of '{name}'", values[codes < 0].iloc[0], list(levels))
        return [(codes, np.ones(len(values)))]
    numbers = as_tensor(f"The input '{name}'", values.to_numpy()).numpy()
    place = np.interp(numbers, levels.to_numpy(float), np.arange(len(levels)))
    below, rest = place.astype(np.int64), place % 1
    return [(below, 1 - rest), (below + (rest > 0), rest)] if rest.any() else [(below, 1 - rest)]


def _largest_in_each_row(matrix: sparse.csr_array) -> np.ndarray:
    """Return the column of each row's largest entry. SciPy's own `argmax` loops in Python."""
    largest = np.maximum.reduceat(matrix.data, matrix.indptr[:-1])
    winners = np.flatnonzero(matrix.data == largest.repeat(np.diff(matrix.indptr)))
    return matrix.indices[winners[winners.searchsorted(matrix.indptr[:-1])]].astype(np.int64)
