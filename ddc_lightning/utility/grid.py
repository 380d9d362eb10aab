"""The distinct inputs of a function, and the features that a network sees for them."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.mdp.tensors import as_tensor
from ddc_lightning.utility.layout import Function, Layout


class Grid:
    """Every combination of the other columns that occurs, times every level of column `along`.

    Shape restrictions then act on the last axis of an array of `shape` (groups, levels).
    """

    def __init__(self, inputs: pd.DataFrame, along: str | None = None) -> None:
        if not isinstance(inputs, pd.DataFrame) or inputs.empty or inputs.isna().any(axis=None):
            raise InputError(
                "A network's inputs must be a DataFrame with one row for each state, and no "
                "missing values."
            )
        along = inputs.columns[-1] if along is None else along
        require_choice("network input", along, inputs.columns)
        level, self.levels = pd.factorize(inputs[along], sort=True)
        others = [column for column in inputs if column != along]
        group = inputs.groupby(others).ngroup().to_numpy() if others else np.zeros_like(level)
        representatives = np.unique(group, return_index=True)[1]
        self.shape = (len(representatives), len(self.levels))
        self.points = inputs.iloc[representatives.repeat(self.shape[1])].reset_index(drop=True)
        self.points[along] = np.tile(self.levels, self.shape[0])
        self.row_of_state = group * self.shape[1] + level

    def features(self, interactions: bool) -> Tensor:
        """Return standardized (features, points): numbers, their products, and dummies."""
        numeric = self.points.select_dtypes(["number", "bool"])
        columns = [numeric[name].to_numpy(float) for name in numeric]
        if interactions:
            columns += [left * right for left, right in combinations(columns, 2)]
        for name in self.points.columns.difference(numeric.columns):
            columns += list(pd.get_dummies(self.points[name]).to_numpy(float).T)
        table = as_tensor("A network's inputs", np.stack(columns))
        spread = table.std(1, correction=0, keepdim=True)
        return (table - table.mean(1, keepdim=True)) / torch.where(spread > 0, spread, 1.0)

    def layout(self, name: str, coefficients: Any, zero_level: int | None) -> Layout:
        """Return the layout in which the function, times `coefficients`, enters the utility."""
        n_states = len(self.row_of_state)
        table = as_tensor(f"The coefficients of '{name}'", coefficients).cpu().numpy()
        if table.ndim not in (1, 2) or (table.ndim == 2 and len(table) != n_states):
            raise InputError(
                f"The coefficients of '{name}' have shape {table.shape}, but must have (actions,) "
                f"or ({n_states}, actions)."
            )
        table = np.broadcast_to(table, (n_states, table.shape[-1]))
        places = (np.arange(table.size), self.row_of_state.repeat(table.shape[1]))
        loading = sparse.csr_array((table.ravel(), places), shape=(table.size, len(self.points)))
        loading.eliminate_zeros()
        function = Function(name, 0, self.points, self.row_of_state, self.shape[1], zero_level)
        return Layout(table.shape, loading, functions=[function])
