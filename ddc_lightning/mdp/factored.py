"""A kernel kept as a product of one small table for each state variable."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.mdp.contraction import MAX_ENTRIES, Contraction, plan
from ddc_lightning.mdp.sensitivity import table_sensitivity
from ddc_lightning.mdp.tensors import as_tensor, require_nonnegative
from ddc_lightning.mdp.transitions import (
    ROW_SUM_TOLERANCE,
    PolicyOperator,
    Transitions,
    draw_rows,
    require_memory,
)

ACTION = "action"

_MAX_FOLDED_ENTRIES = 2**26


@dataclass(frozen=True)
class Factor:
    """Tomorrow's value of one variable given today's `parents`, which may include "action".

    `table` has one axis for each parent, in order, and a last one for tomorrow's value.
    """

    parents: Sequence[str]
    table: Any


class FactoredTransitions(Transitions):
    """State variables that move independently given today's state and action.

    States are numbered in C order over the variables of `factors`: the last varies fastest.
    """

    def __init__(self, factors: Mapping[str, Factor], n_actions: int) -> None:
        if not factors or ACTION in factors:
            raise InputError(f"Give one factor for each state variable, none named '{ACTION}'.")
        tables = {
            name: as_tensor(f"The table of '{name}'", factor.table)
            for name, factor in factors.items()
        }
        for name, table in tables.items():
            if not table.ndim or not table.numel():
                raise InputError(f"The table of '{name}' needs a last axis for tomorrow's value.")
        self.sizes = {name: table.shape[-1] for name, table in tables.items()}
        self.n_states = math.prod(self.sizes.values())
        self.n_actions = n_actions
        self._axis_sizes = {**self.sizes, ACTION: n_actions}
        self.factors = {
            name: self._checked(name, tuple(factor.parents), tables[name])
            for name, factor in factors.items()
        }
        self.device = next(iter(tables.values())).device
        # Contraction axes: today's variables, the action, then tomorrow's variables.
        self._axes = {name: axis for axis, name in enumerate(self._axis_sizes)}
        self._lengths = (*self._axis_sizes.values(), *self.sizes.values())
        self._tables = {
            name: (factor.table, (*map(self._axes.__getitem__, factor.parents), tomorrow))
            for tomorrow, (name, factor) in enumerate(self.factors.items(), len(self._axes))
        }
        self._contraction = Contraction(
            list(self._tables.values()), tuple(self._axes.values()), self._lengths
        )
        self._folded, self.product_cost = self._plan_policy_product()

    def _checked(self, name: str, parents: tuple[str, ...], table: Tensor) -> Factor:
        for parent in parents:
            require_choice(f"parent of '{name}'", parent, self._axis_sizes)
        shape = (*(self._axis_sizes[parent] for parent in parents), self.sizes[name])
        if tuple(table.shape) != shape or len(set(parents)) < len(parents):
            raise InputError(
                f"The table of '{name}' has shape {tuple(table.shape)}, but distinct parents "
                f"{parents} call for {shape}."
            )
        require_nonnegative(f"The table of '{name}'", table)
        sums = table.sum(-1, keepdim=True)
        error = (sums - 1).abs().max()
        if error > ROW_SUM_TOLERANCE:
            raise InputError(
                f"The table of '{name}' must sum to one over its last axis, tomorrow's value, "
                f"but is off by up to {error:.3g}."
            )
        return Factor(parents, (table / sums if error > 1e-13 else table).contiguous())

    def expect(self, values: Tensor) -> Tensor:
        return self._contraction(values).unflatten(0, (self.n_states, self.n_actions))

    def push(self, weights: Tensor) -> Tensor:
        return self._contraction(weights.flatten(0, 1), transposed=True)

    def sensitivity(self, table: str, loading: Any, values: Tensor) -> sparse.csr_array:
        require_choice("estimated table", table, self.factors)
        now, axes = self._tables[table]

        def product(change: np.ndarray) -> np.ndarray:
            tables = {**self._tables, table: (torch.from_numpy(change).to(now).view_as(now), axes)}
            varied = Contraction(list(tables.values()), tuple(self._axes.values()), self._lengths)
            return varied(values.reshape(-1, 1))[:, 0].cpu().numpy()

        states, actions = np.arange(self.n_states)[:, None], np.arange(self.n_actions)
        rows = self._row_numbers(table, states, actions)
        rows = np.broadcast_to(rows, (self.n_states, self.n_actions)).ravel()
        return table_sensitivity(loading, self.sizes[table], rows, product)

    def shifted(self, changes: Mapping[str, np.ndarray]) -> "FactoredTransitions":
        factors = dict(self.factors)
        for name, change in changes.items():
            require_choice("estimated table", name, factors)
            table = factors[name].table
            table = (table + torch.as_tensor(change).to(table).view_as(table)).clamp(min=0)
            factors[name] = Factor(factors[name].parents, table / table.sum(-1, keepdim=True))
        return FactoredTransitions(factors, self.n_actions)

    @cached_property
    def endogenous(self) -> list[str]:
        """The variables that the action moves, directly or through their parents."""
        moved = {ACTION}
        for _ in self.factors:
            moved |= {name for name, f in self.factors.items() if moved.intersection(f.parents)}
        return [name for name in self.factors if name in moved]

    def count(self, names: Iterable[str]) -> int:
        """Return the number of joint values of these variables."""
        return math.prod(self.sizes[name] for name in names)

    def _plan_policy_product(self) -> tuple[str | None, int]:
        """Return the table, if any, that is worth averaging over actions in advance, and flops."""
        moved = [name for name, factor in self.factors.items() if ACTION in factor.parents]
        if len(moved) == 1 and self.n_states * self.count(moved) <= _MAX_FOLDED_ENTRIES:
            layout = {name: axes for name, (_, axes) in self._tables.items()}
            layout[moved[0]] = (*range(len(self.sizes)), layout[moved[0]][-1])
            cost = plan(tuple(layout.values()), self._lengths).cost
            if 2 * cost < self._contraction.cost:
                return moved[0], cost
        return None, self._contraction.cost

    def policy_operator(self, policy: Tensor) -> PolicyOperator:
        if self._folded is None:
            return super().policy_operator(policy)
        table, axes = self._tables[self._folded]
        today = tuple(range(len(self.sizes)))
        shares, folded = policy.reshape(*self._axis_sizes.values()), (*today, axes[-1])
        table = torch.einsum(shares, tuple(self._axes.values()), table, axes, folded)
        tables = {**self._tables, self._folded: (table, folded)}
        return Contraction(list(tables.values()), today, self._lengths)

    def _row_numbers(self, name: str, states: np.ndarray, actions: Any) -> np.ndarray:
        """Return where each pair's probabilities lie in the flattened table of `name`."""
        codes = np.unravel_index(states, tuple(self.sizes.values()))
        today = dict(zip(self._axis_sizes, (*codes, actions), strict=True))
        numbers = np.zeros(states.shape, dtype=np.int64)
        for parent in self.factors[name].parents:
            numbers = numbers * self._axis_sizes[parent] + today[parent]
        return numbers

    def _rows(self, name: str, states: np.ndarray, actions: Any) -> Tensor:
        table = self.factors[name].table.reshape(-1, self.sizes[name])
        return table[torch.from_numpy(self._row_numbers(name, states, actions))]

    def policy_rows(self, policy: Tensor, states: np.ndarray, names: Sequence[str]) -> Tensor:
        """Return, for each of `states`, the joint distribution of tomorrow's `names`."""
        joint = policy[torch.from_numpy(states)]
        layout = (len(states), -1, *(1 for _ in names))
        joint, actions = joint.reshape(layout), np.arange(self.n_actions)
        moved = [name for name in names if ACTION in self.factors[name].parents]

        def rows(name: str) -> Tensor:
            shape = [self.sizes[name] if other == name else 1 for other in names]
            return self._rows(name, states[:, None], actions).view(len(states), -1, *shape)

        joint = reduce(torch.mul, map(rows, moved), joint).sum(1, keepdim=True)
        others = sorted((name for name in names if name not in moved), key=self.sizes.__getitem__)
        return reduce(torch.mul, map(rows, others), joint).reshape(len(states), -1)

    def policy_matrix(self, policy: Tensor) -> Tensor:
        require_memory(self.n_states, copies=3)
        matrix = policy.new_empty(self.n_states, self.n_states)
        height = max(1, MAX_ENTRIES // (self.n_states * self.n_actions))
        for first in range(0, self.n_states, height):
            states = np.arange(first, min(first + height, self.n_states))
            matrix[first : first + height] = self.policy_rows(policy, states, list(self.sizes))
        return matrix

    def sparse_policy_matrix(self, policy: Tensor) -> sparse.csr_array | None:
        states, actions = policy.cpu().numpy().nonzero()
        values, targets = policy.cpu().numpy()[states, actions], np.zeros_like(states)
        for name, size in self.sizes.items():
            table = sparse.csr_array(self.factors[name].table.reshape(-1, size).cpu().numpy())
            numbers = self._row_numbers(name, states, actions)
            counts = np.diff(table.indptr)[numbers]
            if counts.sum() > MAX_ENTRIES:
                return None
            moves = table[numbers]
            states, actions = states.repeat(counts), actions.repeat(counts)
            targets = targets.repeat(counts) * size + moves.indices
            values = values.repeat(counts) * moves.data
        return sparse.csr_array((values, (states, targets)), shape=(self.n_states, self.n_states))

    def sample(
        self, states: np.ndarray, actions: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        rows = (self._rows(name, states, actions).cpu().numpy() for name in self.factors)
        codes = [draw_rows(probabilities, generator) for probabilities in rows]
        return np.ravel_multi_index(codes, tuple(self.sizes.values()))

    def to_tree(self) -> dict[str, Any]:
        factors = {name: [f.parents, f.table] for name, f in self.factors.items()}
        return {"kind": "factored", "factors": factors, "n_actions": self.n_actions}
