"""Transition operators F_a(x, x′), with X states and A actions: the interface, dense and sparse."""

import copy
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.layer import Layer, PolicyOperator
from ddc_lightning.mdp.tensors import FLOAT, as_tensor, require_nonnegative, sparse_tensor

ROW_SUM_TOLERANCE = 1e-6  # admits matrices that were once float32
_SHORT_ROWS = 20


class Transitions(ABC):
    """What the solvers and estimators need from a transition kernel."""

    n_states: int
    n_actions: int
    product_cost = math.inf  # rough flops of F_P times a column, if that can beat dense algebra
    device = torch.device("cpu")
    endless = True  # whether every row sums to one
    leaks: Tensor | None = None  # the (X, A) pairs that may lead to a state that is left out

    def level(self, values: Tensor) -> Tensor:
        """Return the constant that may be taken from (X, …) values without changing a choice."""
        return values.mean(0) if self.endless else values.new_zeros(values.shape[1:])

    def on(self, device: torch.device) -> "Transitions":
        """Return this kernel on another device, or as it is if it works on the CPU alone."""
        return self

    @property
    def grid(self) -> "Transitions | None":
        """The FactoredTransitions behind this kernel, if it is stored by state variable."""
        return None

    @cached_property
    def recurrent(self) -> "Transitions | None":
        """The kernel of the first states, if no move leads to any of the others."""
        return None

    @cached_property
    def layers(self) -> list[Layer]:
        """The layers from the last to the first, or none if the states have no such order."""
        return self.layered(
            torch.ones(self.n_states, self.n_actions, dtype=FLOAT, device=self.device)
        )

    @property
    def has_no_cycles(self) -> bool:
        """Whether there are layers and none leads to itself, so that one sweep is exact."""
        return bool(self.layers) and all(layer.within is None for layer in self.layers)

    def layered(self, survival: Tensor) -> list[Layer]:
        """Return the layers if the process goes on with these (X, A) probabilities."""
        return []

    @abstractmethod
    def expect(self, values: Tensor) -> Tensor:
        """Map (X, k) values to the (X, A, k) expectations F_a V."""

    def expect_at(self, values: Tensor, states: Tensor) -> Tensor:
        """Return `expect` in some of the states only."""
        return self.expect(values)[states]

    @abstractmethod
    def push(self, weights: Tensor) -> Tensor:
        """Map (X, A, k) weights to the (X, k) sum of F_a′ z_a: the adjoint of `expect`."""

    @abstractmethod
    def policy_matrix(self, policy: Tensor) -> Tensor:
        """Return the dense (X, X) matrix F_P of an (X, A) policy. For small models."""

    def sparse_policy_matrix(self, policy: Tensor) -> sparse.csr_array | None:
        """Return F_P as a SciPy matrix, or None if it is not sparse."""
        return None

    def policy_operator(self, policy: Tensor) -> PolicyOperator:
        """Return the product of (X, k) columns with F_P or, if `transposed`, with F_P′."""

        def product(columns: Tensor, transposed: bool) -> Tensor:
            shares = policy.to(columns.dtype)
            if transposed:
                return self.push(shares[..., None] * columns[:, None])
            futures = self.expect(columns)
            result = futures[:, 0] * shares[:, :1]
            for action in range(1, self.n_actions):
                result.addcmul_(futures[:, action], shares[:, action, None])
            return result

        return product

    def sensitivity(self, table: str, loading: Any, values: Tensor) -> sparse.csr_array:
        """Return the (X · A, n) change in F V from each column of `loading`, a change in `table`.

        Only a kernel that comes with laws needs this method and the next. See `laws`.
        """
        raise InputError(f"{type(self).__name__} has no estimated tables. Use FactoredTransitions.")

    def shifted(self, changes: Mapping[str, np.ndarray]) -> "Transitions":
        """Return the kernel with these flat changes added to its tables, which stay proper."""
        raise InputError(f"{type(self).__name__} has no estimated tables. Use FactoredTransitions.")

    @abstractmethod
    def sample(
        self, states: np.ndarray, actions: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Draw the next state of each pair."""

    @abstractmethod
    def to_tree(self) -> dict[str, Any]:
        """Return the content, for saving and hashing."""


class DenseTransitions(Transitions):
    """An (A, X, X) array. Rows of actions that are not `available` may be zero.

    Examples:
        >>> DenseTransitions(np.full((2, 3, 3), 1 / 3)).n_states
        3
    """

    def __init__(self, matrices: Any, available: Tensor | None = None) -> None:
        shape: Sequence[int] = getattr(matrices, "shape", ())
        if len(shape) == 3:
            require_memory(shape[1], copies=2 * shape[0] + 2)
        tensor = as_tensor("transitions", matrices)
        if tensor.ndim != 3 or tensor.shape[1] != tensor.shape[2] or not tensor.numel():
            raise InputError(
                f"transitions has shape {tuple(tensor.shape)}, but must have (actions, states, "
                "states): one square matrix for each action."
            )
        require_nonnegative("transitions", tensor)
        self.n_actions, self.n_states = tensor.shape[:2]
        self.device = tensor.device
        sums = tensor.sum(2).T
        empty = _check_row_sums(sums, tensor.sum(1).T, available)
        self._rows = tensor.transpose(0, 1).clone(memory_format=torch.contiguous_format)
        self._rows /= _divisors(sums)[..., None]
        states, actions = empty.nonzero(as_tuple=True)
        self._rows[states, actions] = 0
        self._rows[states, actions, states] = 1

    def on(self, device: torch.device) -> "DenseTransitions":
        moved = copy.copy(self)
        moved._rows, moved.device = self._rows.to(device), device
        return moved

    def expect(self, values: Tensor) -> Tensor:
        return (self._rows.flatten(0, 1) @ values).unflatten(0, self._rows.shape[:2])

    def push(self, weights: Tensor) -> Tensor:
        return self._rows.flatten(0, 1).T @ weights.flatten(0, 1)

    def policy_matrix(self, policy: Tensor) -> Tensor:
        return torch.bmm(policy[:, None], self._rows)[:, 0]

    def sample(
        self, states: np.ndarray, actions: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        return draw_rows(self._rows.cpu().numpy()[states, actions], generator)

    def to_tree(self) -> dict[str, Any]:
        return {"kind": "dense", "matrices": self._rows.transpose(0, 1)}


class SparseTransitions(Transitions):
    """One SciPy sparse (X, X) matrix for each action.

    Examples:
        >>> stay = sparse.eye_array(1000)
        >>> SparseTransitions([stay, stay]).n_actions
        2
    """

    def __init__(self, matrices: Sequence[Any], available: Tensor | None = None) -> None:
        blocks = [sparse.csr_array(matrix, dtype=np.float64) for matrix in matrices]
        size = self.n_states = blocks[0].shape[0]
        self.n_actions = len(blocks)
        for action, block in enumerate(blocks):
            if block.shape != (size, size):
                raise InputError(
                    f"transitions[{action}] has shape {block.shape}, but must have {(size, size)}."
                )
            name = f"the stored values of transitions[{action}]"
            require_nonnegative(name, as_tensor(name, block.data))
        sums, column_sums = (
            torch.from_numpy(np.stack([block.sum(axis) for block in blocks], 1)) for axis in (1, 0)
        )
        empty = _check_row_sums(sums, column_sums, available).numpy()
        scales = ~empty / _divisors(sums).numpy()
        self.matrices = [
            sparse.csr_array(
                sparse.diags_array(scales[:, action]) @ block
                + sparse.diags_array(empty[:, action].astype(float))
            ).sorted_indices()
            for action, block in enumerate(blocks)
        ]
        by_state = np.arange(self.n_actions * size).reshape(self.n_actions, size).T.ravel()
        self._stacked = sparse.csr_array(sparse.vstack(self.matrices))[by_state]
        self.product_cost = 20 * self._stacked.nnz

    @cached_property
    def _forward(self) -> Tensor:
        return sparse_tensor(self._stacked)

    @cached_property
    def _backward(self) -> Tensor:
        return sparse_tensor(self._stacked.T)

    def expect(self, values: Tensor) -> Tensor:
        return (self._forward @ values.contiguous()).unflatten(0, (self.n_states, self.n_actions))

    def _rows_of(self, states: np.ndarray) -> sparse.csr_array:
        return self._stacked[(states[:, None] * self.n_actions + np.arange(self.n_actions)).ravel()]

    def expect_at(self, values: Tensor, states: Tensor) -> Tensor:
        future = self._rows_of(states.numpy()) @ values.numpy()
        return torch.from_numpy(future).unflatten(0, (len(states), self.n_actions))

    def push(self, weights: Tensor) -> Tensor:
        return self._backward @ weights.flatten(0, 1).contiguous()

    def sparse_policy_matrix(self, policy: Tensor) -> sparse.csr_array:
        pairs = np.arange(policy.numel())
        shares = sparse.csr_array((policy.flatten().numpy(), (pairs // self.n_actions, pairs)))
        return sparse.csr_array(shares @ self._stacked)

    def policy_matrix(self, policy: Tensor) -> Tensor:
        return torch.from_numpy(self.sparse_policy_matrix(policy).toarray())

    def sample(
        self, states: np.ndarray, actions: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        rows = self._stacked[states * self.n_actions + actions]
        # Every row sums to one, so row k spans (k, k + 1] of the running total.
        targets = np.arange(len(states)) + generator.random(len(states))
        entries = np.searchsorted(np.cumsum(rows.data), targets)
        return rows.indices[np.clip(entries, rows.indptr[:-1], rows.indptr[1:] - 1)].astype(int)

    def entry(self, states: np.ndarray, actions: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return where these moves lie among the stored values, which are its one table."""
        stored = self._stacked.tocoo()
        keys = stored.row.astype(np.int64) * self.n_states + stored.col
        return keys.searchsorted((states * self.n_actions + actions) * self.n_states + targets)

    def sensitivity(self, table: str, loading: Any, values: Tensor) -> sparse.csr_array:
        stored = self._stacked
        entries = (values.numpy()[stored.indices], np.arange(stored.nnz), stored.indptr)
        return sparse.csr_array(sparse.csr_array(entries) @ loading)

    def shifted(self, changes: Mapping[str, np.ndarray]) -> "SparseTransitions":
        rows = self._stacked.copy()
        rows.data = (rows.data + sum(changes.values())).clip(1e-100)  # so that none is dropped
        rows = sparse.csr_array(sparse.diags_array(1 / rows.sum(1)) @ rows)
        return SparseTransitions([rows[a :: self.n_actions] for a in range(self.n_actions)])

    def to_tree(self) -> dict[str, Any]:
        return {"kind": "sparse", "matrices": self.matrices}


def draw_rows(probabilities: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Draw one column index from each row of probabilities."""
    cumulative = probabilities.T.astype(float, order="C")  # NumPy is slow along a short last axis
    if len(cumulative) < _SHORT_ROWS:
        for before, column in pairwise(cumulative):
            column += before
    else:
        cumulative = cumulative.cumsum(0)
    return (cumulative <= generator.random(len(probabilities)) * cumulative[-1]).sum(0)


def physical_memory() -> float:
    """Return the machine's memory in bytes, or a modest guess where the system does not say."""
    if not hasattr(os, "sysconf"):
        return 16e9
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def require_memory(n_states: int, copies: int) -> None:
    """Refuse to hold `copies` dense matrices if the machine cannot."""
    needed, present = copies * n_states**2 * FLOAT.itemsize, physical_memory()
    if needed > present:
        raise InputError(
            f"A dense model with {n_states:,} states needs about {needed / 1e9:,.0f} GB of memory, "
            f"and this machine has {present / 1e9:,.0f} GB. Give the transitions as SciPy sparse "
            "matrices or as FactoredTransitions, or use fewer states."
        )


def _divisors(sums: Tensor) -> Tensor:
    """Rescale rows with visible rounding error only, so that saved matrices reload unchanged."""
    return torch.where(((sums - 1).abs() > 1e-13) & (sums > 0), sums, 1.0)


def _check_row_sums(sums: Tensor, column_sums: Tensor, available: Tensor | None) -> Tensor:
    """Return which (state, action) rows are placeholders for unavailable actions."""
    wrong = (sums - 1).abs() > ROW_SUM_TOLERANCE
    if available is not None and available.shape != sums.shape:
        raise InputError(
            f"available has shape {tuple(available.shape)}, but must have {tuple(sums.shape)}."
        )
    faulty = wrong if available is None else wrong & available
    if faulty.any():
        state, action = faulty.nonzero()[0].tolist()
        transposed = ((column_sums[:, action] - 1).abs() <= ROW_SUM_TOLERANCE).all()
        remedy = (
            "Its columns do sum to one: transpose each matrix, so that rows are today's states."
            if transposed
            else "Each row must hold the probabilities of tomorrow's states. If they were rounded, "
            "divide each row by its sum."
        )
        raise InputError(
            f"The rows of transitions must sum to one, but row {state} of action {action} sums to "
            f"{sums[state, action]:.8g}. {remedy}"
        )
    return wrong
