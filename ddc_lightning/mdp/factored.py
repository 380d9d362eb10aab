"""A kernel kept as a product of one small table for each state variable."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.mdp.errors import InputError, require_choice
from ddc_lightning.mdp.tensors import as_tensor, require_nonnegative
from ddc_lightning.mdp.transitions import (
    ROW_SUM_TOLERANCE,
    Transitions,
    draw_rows,
    require_memory,
)

ACTION = "action"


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
        self.sizes = {name: table.shape[-1] for name, table in tables.items()}
        self.n_states = math.prod(self.sizes.values())
        self.n_actions = n_actions
        self._axis_sizes = {**self.sizes, ACTION: n_actions}
        self.factors = {
            name: self._checked(name, tuple(factor.parents), tables[name])
            for name, factor in factors.items()
        }
        self.device = next(iter(tables.values())).device
        self._today = {name: axis for axis, name in enumerate(self._axis_sizes)}
        self._tomorrow = {name: len(self._today) + axis for axis, name in enumerate(self.sizes)}
        self._column = len(self._today) + len(self._tomorrow)
        self._steps = self._plan()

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
        return Factor(parents, table / sums if error > 1e-13 else table)

    def _plan(self) -> list[tuple[Tensor, list[int], list[int], list[int]]]:
        """Sum out tomorrow's variables one by one, keeping each intermediate result small."""
        size = {self._today[name]: n for name, n in self._axis_sizes.items()}
        size |= {self._tomorrow[name]: n for name, n in self.sizes.items()}
        held, steps = set(self._tomorrow.values()), []
        remaining = list(self.factors)

        def after(name: str) -> set[int]:
            parents = {self._today[parent] for parent in self.factors[name].parents}
            return held - {self._tomorrow[name]} | parents

        while remaining:
            name = min(remaining, key=lambda name: math.prod(size[axis] for axis in after(name)))
            remaining.remove(name)
            factor = self.factors[name]
            axes = [*(self._today[parent] for parent in factor.parents), self._tomorrow[name]]
            before, held = held, after(name)
            steps.append(
                (factor.table, axes, [*sorted(before), self._column], [*sorted(held), self._column])
            )
        return steps

    def expect(self, values: Tensor) -> Tensor:
        result = values.unflatten(0, tuple(self.sizes.values()))
        for table, axes, before, after in self._steps:
            result = torch.einsum(table, axes, result, before, after)
        used = self._steps[-1][3]
        sizes = list(self._axis_sizes.values())
        result = result.reshape(*(n if axis in used else 1 for axis, n in enumerate(sizes)), -1)
        return result.expand(*sizes, -1).reshape(self.n_states, self.n_actions, -1)

    def push(self, weights: Tensor) -> Tensor:
        result = weights.reshape(*self._axis_sizes.values(), -1)
        unused = [axis for axis in self._today.values() if axis not in self._steps[-1][3]]
        if unused:
            result = result.sum(unused)
        for table, axes, before, after in reversed(self._steps):
            result = torch.einsum(table, axes, result, after, before)
        return result.reshape(self.n_states, -1)

    def _rows(self, name: str, states: np.ndarray, actions: np.ndarray) -> Tensor:
        codes = np.unravel_index(states, tuple(self.sizes.values()))
        today = dict(zip(self._axis_sizes, (*codes, actions), strict=True))
        factor = self.factors[name]
        rows = factor.table[tuple(torch.as_tensor(today[parent]) for parent in factor.parents)]
        return rows.expand(len(states), -1)

    def policy_matrix(self, policy: Tensor) -> Tensor:
        require_memory(self.n_states, copies=3)
        states = np.arange(self.n_states)
        matrix = policy.new_zeros(self.n_states, self.n_states)
        for action in range(self.n_actions):
            rows = policy[:, action, None]
            for name in self.factors:
                moves = self._rows(name, states, np.full_like(states, action))
                rows = (rows[:, :, None] * moves[:, None]).flatten(1)
            matrix += rows
        return matrix

    def sample(
        self, states: np.ndarray, actions: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        rows = (self._rows(name, states, actions).cpu().numpy() for name in self.factors)
        codes = [draw_rows(probabilities, generator) for probabilities in rows]
        return np.ravel_multi_index(codes, tuple(self.sizes.values()))

    def to_tree(self) -> dict[str, Any]:
        factors = {name: [f.parents, f.table] for name, f in self.factors.items()}
        return {"kind": "factored", "factors": factors, "n_actions": self.n_actions}
