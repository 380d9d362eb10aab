"""Who chose what in which state: what clustering, resampling and latent types need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ddc_lightning.errors import InputError


@dataclass(frozen=True, eq=False)
class Panel:
    """One entry for each choice. `unit` indexes `labels` and `weights`, one for each unit.

    A weight says how many such units there are, unless they are `survey` weights.

    Examples:
        >>> panel = Panel.from_rows(unit=["a", "a", "b"], state=[0, 1, 1], action=[0, 1, 1])
        >>> panel.counts(2, 2).tolist()
        [[1.0, 0.0], [0.0, 2.0]]
    """

    unit: np.ndarray
    state: np.ndarray
    action: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    survey: bool = False

    @classmethod
    def from_rows(cls, unit: Any, state: Any, action: Any) -> "Panel":
        """Build a panel from unit ids of any kind, and states and actions numbered from 0."""
        codes, labels = pd.factorize(np.asarray(unit).ravel(), sort=True)
        columns = [np.asarray(column).ravel() for column in (state, action)]
        if any(len(column) != len(codes) for column in columns) or (codes < 0).any():
            raise InputError("A panel needs one unit, state and action in every row.")
        if not len(codes) or any(c.dtype.kind not in "iub" or c.min() < 0 for c in columns):
            raise InputError("A panel's states and actions must be integers that count from 0.")
        codes, state, action = (column.astype(np.int32) for column in (codes, *columns))
        return cls(codes, state, action, np.asarray(labels), np.ones(len(labels)))

    @property
    def n_units(self) -> int:
        return len(self.labels)

    @cached_property
    def first_states(self) -> np.ndarray:
        """The state in each unit's first row."""
        first = np.zeros(self.n_units, self.state.dtype)
        units, rows = np.unique(self.unit, return_index=True)
        first[units] = self.state[rows]
        return first

    @property
    def copies(self) -> np.ndarray:
        """How many independent units each one stands for."""
        return (self.weights > 0).astype(float) if self.survey else self.weights

    @cached_property
    def shares(self) -> np.ndarray:
        """The share of the weighted choices that one copy of each unit makes."""
        sizes = np.bincount(self.unit, minlength=self.n_units) * self.weights
        return sizes / sizes.sum() / np.where(self.copies > 0, self.copies, 1)

    @property
    def effective_units(self) -> float:
        """The number of equal units that would be as informative."""
        return float(1 / (self.copies @ self.shares**2))

    @property
    def design_effect(self) -> float:
        """How many times as variable a weighted frequency is as its weighted count suggests."""
        weights = self.weights[self.unit]
        return float(weights @ weights / weights.sum()) if self.survey else 1.0

    def reweighted(self, weights: np.ndarray | None) -> "Panel":
        """Return the panel in which each unit counts `weights` times."""
        return self if weights is None else replace(self, weights=np.asarray(weights, float))

    def counts(self, n_states: int, n_actions: int) -> np.ndarray:
        """Return the weighted (X, A) counts."""
        pairs = self._pairs(n_states, n_actions)
        totals = np.bincount(pairs, self.weights[self.unit], n_states * n_actions)
        return totals.reshape(n_states, n_actions)

    def counts_by_unit(self, n_states: int, n_actions: int) -> sparse.csr_array:
        """Return the unweighted (units, X · A) counts."""
        entries = (np.ones(len(self.unit)), (self.unit, self._pairs(n_states, n_actions)))
        return sparse.csr_array(entries, shape=(self.n_units, n_states * n_actions))

    def _pairs(self, n_states: int, n_actions: int) -> np.ndarray:
        if self.state.max() >= n_states or self.action.max() >= n_actions:
            raise InputError(
                f"The panel has states up to {self.state.max()} and actions up to "
                f"{self.action.max()}, but the model has {n_states} and {n_actions}, from 0."
            )
        return self.state.astype(np.int64) * n_actions + self.action

    def to_tree(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Panel":
        columns = {name: np.asarray(column) for name, column in tree.items() if name != "survey"}
        return cls(**columns, survey=bool(tree.get("survey")))
