"""A kernel for continuous variables: a small grid of nodes, and the rows of the data.

A row is a state that is visited once and never entered. Its expected future F V is interpolated
from that of the nodes around it. So only the nodes need a fixed point, and the rows one product.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.factored import FactoredTransitions
from ddc_lightning.mdp.reachable import Reachable
from ddc_lightning.mdp.transitions import Transitions, physical_memory

_NEIGHBOURS = 4  # a cubic
_ROWS_AT_ONCE = 4000

Nodes = FactoredTransitions | Reachable


def cubic_weights(values: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 4) nearest of the rising `knots`, and the weights of a cubic through them.

    Weights sum to one, and some are negative. A value beyond the knots counts as the last one.
    """
    width = min(_NEIGHBOURS, len(knots))
    values = np.clip(values, knots[0], knots[-1])
    first = (np.searchsorted(knots, values) - width // 2).clip(0, len(knots) - width)
    near = first + np.arange(width)[:, None]
    points, weights = knots[near], np.ones(near.shape)
    for own, other in np.argwhere(~np.eye(width, dtype=bool)):
        weights[own] *= (values - points[other]) / (points[own] - points[other])
    return near.T, weights.T


def _full_rows(
    values: np.ndarray, columns: np.ndarray | None = None, size: int = 0
) -> sparse.csr_array:
    """Store (n, k) values without a search for zeros: in these of `size` columns, or in all k."""
    count, width = values.shape
    kind = np.int32 if values.size < 2**31 else np.int64
    columns = np.tile(np.arange(width, dtype=kind), count) if columns is None else columns.ravel()
    entries = (values.ravel(), columns, np.arange(0, values.size + 1, width, dtype=kind))
    return sparse.csr_array(entries, shape=(count, size or width))


class Interpolation:
    """Where rows lie among the nodes.

    Args:
        cells: each row's number on the grid, with its continuous variables at their first knot.
        values: each row's own value of each continuous variable.
        knots: the rising values that these variables take on the grid.
    """

    def __init__(
        self, cells: np.ndarray, values: Mapping[str, np.ndarray], knots: Mapping[str, np.ndarray]
    ) -> None:
        self.cells, self.values, self.knots = cells, dict(values), dict(knots)
        self._weights: sparse.csr_array | None = None

    def weights(self, nodes: Nodes) -> sparse.csr_array:
        """Return the (rows, nodes) weights. Kernels on the same nodes share them."""
        if self._weights is None:
            self._weights = self._built(nodes)
        return self._weights

    def _built(self, nodes: Nodes) -> sparse.csr_array:
        size = len(self.cells)
        width = int(np.prod([min(_NEIGHBOURS, len(knots)) for knots in self.knots.values()]))
        if 12 * size * width > physical_memory() / 2:
            raise InputError(
                f"{size:,} rows with {len(self.knots)} persistent continuous variables need "
                f"{12 * size * width / 1e9:,.0f} GB to interpolate. Use fewer rows, or give "
                "given: [] to the variables that are drawn afresh."
            )
        columns, shares = np.empty((size, width), np.int32), np.empty((size, width))
        for first in range(0, size, _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            corner, offsets = self.cells[part].copy(), np.zeros(1, np.int64)
            products = np.ones((1, len(corner)))
            for name, knots in self.knots.items():
                near, weights = cubic_weights(self.values[name][part], knots)
                stride = nodes.grid.strides[name]
                corner += near[:, 0] * stride
                offsets = np.add.outer(offsets, np.arange(near.shape[1]) * stride).ravel()
                products = (products[:, None] * weights.T).reshape(-1, len(corner))
            columns[part], shares[part] = nodes.positions(corner[:, None] + offsets), products.T
        return _full_rows(shares, columns, nodes.n_states)

    def to_tree(self) -> dict[str, Any]:
        return {"cells": self.cells, "values": self.values, "knots": self.knots}


class Interpolated(Transitions):
    """The states of `nodes`, and then the `rows`."""

    def __init__(self, nodes: Nodes, rows: Interpolation) -> None:
        self.nodes, self.rows = nodes, rows
        self.n_states, self.n_actions = nodes.n_states + len(rows.cells), nodes.n_actions
        if nodes.leaks is not None:
            self.leaks = torch.cat(
                [nodes.leaks, nodes.leaks.new_zeros(len(rows.cells), self.n_actions)]
            )

    @property
    def grid(self) -> FactoredTransitions:
        return self.nodes.grid

    @cached_property
    def recurrent(self) -> Transitions | None:
        return self.nodes

    def expect(self, values: Tensor) -> Tensor:
        future = self.nodes.expect(values[: self.nodes.n_states])
        at_rows = self.rows.weights(self.nodes) @ future.flatten(1).numpy()
        return torch.cat([future, torch.from_numpy(at_rows).to(future).view(-1, *future.shape[1:])])

    def push(self, weights: Tensor) -> Tensor:
        size = self.nodes.n_states
        gathered = self.rows.weights(self.nodes).T @ weights[size:].flatten(1).numpy()
        pushed = weights.new_zeros(self.n_states, weights.shape[2])
        at_nodes = torch.from_numpy(gathered).to(weights).view(size, *weights.shape[1:])
        pushed[:size] = self.nodes.push(weights[:size] + at_nodes)
        return pushed

    def policy_matrix(self, policy: Tensor) -> Tensor:
        return self.policy_operator(policy)(torch.eye(self.n_states).to(policy), False)

    def sensitivity(self, table: str, loading: Any, values: Tensor) -> sparse.csr_array:
        changes = self.nodes.sensitivity(table, loading, values[: self.nodes.n_states])
        by_node = sparse.csr_array(changes.reshape(self.nodes.n_states, -1))
        weights, size = self.rows.weights(self.nodes), changes.shape[1]
        if 4 * by_node.nnz < np.prod(by_node.shape):
            at_rows = sparse.csr_array((weights @ by_node).reshape(-1, size))
            return sparse.vstack([changes, at_rows], format="csr")
        at_nodes = by_node.toarray()
        return _full_rows(np.concatenate([at_nodes, weights @ at_nodes]).reshape(-1, size))

    def shifted(self, changes: Mapping[str, np.ndarray]) -> "Interpolated":
        return Interpolated(self.nodes.shifted(changes), self.rows)

    def sample(
        self, states: np.ndarray, actions: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        raise InputError("Continuous variables do not move among states. Use simulate(result).")

    def to_tree(self) -> dict[str, Any]:
        return {"kind": "interpolated", "nodes": self.nodes.to_tree(), "rows": self.rows.to_tree()}
