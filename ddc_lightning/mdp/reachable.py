"""A factored kernel on some of its states: those that the process can reach."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.counters import as_index, best_counter
from ddc_lightning.mdp.endings import Ending
from ddc_lightning.mdp.factored import FactoredTransitions
from ddc_lightning.mdp.layer import Layer, PolicyOperator
from ddc_lightning.mdp.sensitivity import table_sensitivity
from ddc_lightning.mdp.tensors import mixed_rows
from ddc_lightning.mdp.transitions import SparseTransitions

_MOST_MOVES = 100_000_000


class Reachable(SparseTransitions):
    """The states of `grid` with the rising `numbers`. A move to any other state is dropped.

    `leaks` marks the (X, A) pairs that lose a move so. They must be unavailable, or end.
    """

    def __init__(self, grid: FactoredTransitions, numbers: np.ndarray) -> None:
        self._grid, self.numbers = grid, numbers
        self.n_states, self.n_actions = len(numbers), grid.n_actions
        self._stacked, lost = self._matrix({})
        self.leaks = torch.from_numpy(lost.reshape(self.n_states, -1))
        self.product_cost = 20 * self._stacked.nnz

    @property
    def grid(self) -> FactoredTransitions:
        return self._grid

    def _matrix(self, tables: Mapping[str, np.ndarray]) -> tuple[sparse.csr_array, np.ndarray]:
        size = self.n_states * self.n_actions
        moves = self.grid.moves(self.numbers, _MOST_MOVES, tables=tables)
        if moves is None:
            raise InputError(
                f"The {self.n_states:,} reachable states have more than {_MOST_MOVES:,} possible "
                "moves. Give fewer levels to the variables that move at random."
            )
        pairs, targets, chances = moves
        places = self.positions(targets)
        inside, lost = places >= 0, np.zeros(size, bool)
        lost[pairs[~inside]] = True
        ends = np.bincount(pairs[inside], minlength=size).cumsum()
        entries = (
            chances[inside],
            places[inside].astype(np.int32),
            np.append(0, ends).astype(np.int32),
        )
        return sparse.csr_array(entries, shape=(size, self.n_states)), lost

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self.numbers, numbers).clip(max=self.n_states - 1)
        return np.where(self.numbers[places] == numbers, places, -1)

    def sensitivity(self, table: str, loading: Any, values: Tensor) -> sparse.csr_array:
        def product(change: np.ndarray) -> np.ndarray:
            return self._matrix({table: change})[0] @ values.flatten().cpu().numpy()

        rows = self.grid.rows_read(table, self.numbers).ravel()
        return table_sensitivity(loading, self.grid.sizes[table], rows, product)

    def shifted(self, changes: Mapping[str, np.ndarray]) -> "Reachable":
        return Reachable(self.grid.shifted(changes), self.numbers)

    def layered(self, survival: Tensor) -> list[Layer]:
        counter = best_counter(self.grid, self.numbers, survival > 0)
        if counter is None:
            return []
        codes, layers = self.grid.codes(self.numbers)[counter.name], list[Layer]()
        for level in counter.levels:
            states = np.flatnonzero(codes == level)
            reached = counter.links[level][codes]
            moves = self._rows_of(states)
            kept = reached[moves.indices]  # a pair that ends may lead anywhere
            targets = np.flatnonzero(reached | (not reached.any()) & (codes == level))
            entries = (
                moves.data * kept,
                np.searchsorted(targets, moves.indices) * kept,
                moves.indptr,
            )
            moves = sparse.csr_array(entries, shape=(moves.shape[0], len(targets)))
            within = None
            if counter.links[level, level]:
                within = Ending(Reachable(self.grid, self.numbers[states]), 1 - survival[states])
            layers.append(
                _SparseLayer(
                    as_index(states), as_index(targets), _Product(moves), survival[states], within
                )
            )
        return layers

    def to_tree(self) -> dict[str, Any]:
        return {"kind": "reachable", "grid": self.grid.to_tree(), "numbers": self.numbers}


@dataclass(frozen=True, eq=False)
class _Product:
    matrix: sparse.csr_array

    def __call__(self, columns: Tensor, transposed: bool) -> Tensor:
        return torch.from_numpy((self.matrix.T if transposed else self.matrix) @ columns.numpy())


@dataclass(frozen=True, eq=False)
class _SparseLayer(Layer):
    product: _Product

    def operator(self, shares: Tensor) -> PolicyOperator:
        return _Product(mixed_rows(self.product.matrix, shares))
