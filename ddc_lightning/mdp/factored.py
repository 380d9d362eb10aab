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
from ddc_lightning.mdp.counters import factored_layers
from ddc_lightning.mdp.layer import Layer, PolicyOperator
from ddc_lightning.mdp.sensitivity import table_sensitivity
from ddc_lightning.mdp.tensors import as_tensor, require_nonnegative
from ddc_lightning.mdp.transitions import ROW_SUM_TOLERANCE, Transitions, draw_rows, require_memory

ACTION = "action"

_MAX_FOLDED_ENTRIES = 2**26


@dataclass(frozen=True)
class Factor:
    """Tomorrow's value of one variable given today's `parents`, which may include "action".

    `table` has one axis for each parent, in order, and a last one for tomorrow's value.

    Examples:
        >>> Factor(["weather"], [[0.9, 0.1], [0.3, 0.7]]).parents
        ['weather']
    """

    parents: Sequence[str]
    table: Any


class FactoredTransitions(Transitions):
    """State variables that move independently given today's state and action.

    States are numbered in C order over the variables of `factors`: the last varies fastest. The
    tables of the `signed` variables hold interpolation weights, which may be negative.

    Examples:
        The weather persists, and `last` remembers the action.

        >>> weather = Factor(["weather"], [[0.9, 0.1], [0.3, 0.7]])
        >>> factors = {"weather": weather, "last": Factor(["action"], np.eye(3))}
        >>> FactoredTransitions(factors, n_actions=3).sizes
        {'weather': 2, 'last': 3}
    """

    def __init__(
        self, factors: Mapping[str, Factor], n_actions: int, signed: Iterable[str] = ()
    ) -> None:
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
        sizes = list(self.sizes.values())
        self.strides = {name: math.prod(sizes[at + 1 :]) for at, name in enumerate(self.sizes)}
        self.n_actions, self.signed = n_actions, list(signed)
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
        self._folded, self.product_cost = self._plan_policy_product()

    def on(self, device: torch.device) -> "FactoredTransitions":
        factors = {name: Factor(f.parents, f.table.to(device)) for name, f in self.factors.items()}
        return FactoredTransitions(factors, self.n_actions, self.signed)

    @property
    def grid(self) -> "FactoredTransitions":
        return self

    @cached_property
    def _contraction(self) -> Contraction:
        return self.contraction({})

    def contraction(self, tables: Mapping[str, Tensor]) -> Contraction:
        """Return the map from V to F V, with these tables in place of the factors'.

        They may cover fewer levels of a variable, today or tomorrow.
        """
        parts = [(tables.get(name, table), axes) for name, (table, axes) in self._tables.items()]
        lengths = dict(enumerate(self._lengths))
        for name, table in tables.items():
            lengths |= zip(self._tables[name][1], table.shape, strict=True)
        return Contraction(parts, tuple(self._axes.values()), tuple(lengths.values()))

    def _checked(self, name: str, parents: tuple[str, ...], table: Tensor) -> Factor:
        for parent in parents:
            require_choice(f"parent of '{name}'", parent, self._axis_sizes)
        shape = (*(self._axis_sizes[parent] for parent in parents), self.sizes[name])
        if tuple(table.shape) != shape or len(set(parents)) < len(parents):
            raise InputError(
                f"The table of '{name}' has shape {tuple(table.shape)}, but distinct parents "
                f"{parents} call for {shape}."
            )
        if name not in self.signed:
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
        # If no table has a parent, the product is one row seen many times, and callers write to it.
        return self._contraction(values).contiguous().unflatten(0, (self.n_states, self.n_actions))

    def push(self, weights: Tensor) -> Tensor:
        return self._contraction(weights.flatten(0, 1), transposed=True)

    def sensitivity(self, table: str, loading: Any, values: Tensor) -> sparse.csr_array:
        require_choice("estimated table", table, self.factors)
        now = self.factors[table].table

        def product(change: np.ndarray) -> np.ndarray:
            varied = self.contraction({table: torch.from_numpy(change).to(now).view_as(now)})
            return varied(values.reshape(-1, 1))[:, 0].cpu().numpy()

        rows = self.rows_read(table, np.arange(self.n_states)).ravel()
        return table_sensitivity(loading, self.sizes[table], rows, product)

    def shifted(self, changes: Mapping[str, np.ndarray]) -> "FactoredTransitions":
        factors = dict(self.factors)
        for name, change in changes.items():
            require_choice("estimated table", name, factors)
            table = factors[name].table
            table = table + torch.as_tensor(change).to(table).view_as(table)
            table = table if name in self.signed else table.clamp(min=0)
            factors[name] = Factor(factors[name].parents, table / table.sum(-1, keepdim=True))
        return FactoredTransitions(factors, self.n_actions, self.signed)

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
        layout = {name: axes for name, (_, axes) in self._tables.items()}
        unfolded = plan(tuple(layout.values()), self._lengths).cost
        if len(moved) == 1 and self.n_states * self.count(moved) <= _MAX_FOLDED_ENTRIES:
            layout[moved[0]] = (*range(len(self.sizes)), layout[moved[0]][-1])
            cost = plan(tuple(layout.values()), self._lengths).cost
            if 2 * cost < unfolded:
                return moved[0], cost
        return None, unfolded

    def policy_operator(self, policy: Tensor) -> PolicyOperator:
        if self._folded is None:
            return super().policy_operator(policy)
        table, axes = self._tables[self._folded]
        today = tuple(range(len(self.sizes)))
        shares, folded = policy.reshape(*self._axis_sizes.values()), (*today, axes[-1])
        table = torch.einsum(shares, tuple(self._axes.values()), table, axes, folded)
        tables = {**self._tables, self._folded: (table, folded)}
        return Contraction(list(tables.values()), today, self._lengths)

    def codes(
        self, states: np.ndarray, names: Iterable[str] | None = None
    ) -> dict[str, np.ndarray]:
        """Return the level in these states of each variable, or of those in `names`."""
        wanted = self.sizes.keys() & (self.sizes if names is None else names)
        return {name: states // self.strides[name] % self.sizes[name] for name in wanted}

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """Return the states that have these numbers on the grid, or −1 where there is none."""
        return numbers

    def _row_numbers(self, name: str, today: Mapping[str, np.ndarray], actions: Any) -> np.ndarray:
        """Return where each pair's probabilities lie in the flattened table of `name`."""
        numbers = np.zeros_like(today[name])
        for parent in self.factors[name].parents:
            numbers = numbers * self._axis_sizes[parent] + today.get(parent, actions)
        return numbers

    def rows_read(self, name: str, states: np.ndarray) -> np.ndarray:
        """Return the (n, A) rows of the table of `name` that these states move by."""
        today = self.codes(states[:, None], [name, *self.factors[name].parents])
        rows = self._row_numbers(name, today, np.arange(self.n_actions))
        return np.broadcast_to(rows, (len(states), self.n_actions))

    def _rows(self, name: str, states: np.ndarray, actions: Any) -> Tensor:
        table = self.factors[name].table.reshape(-1, self.sizes[name])
        return table[torch.from_numpy(self._row_numbers(name, self.codes(states), actions))]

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

    def moves(
        self,
        states: np.ndarray,
        limit: int,
        names: Iterable[str] | None = None,
        tables: Mapping[str, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """List the possible moves from `states`, or return None if they are more than `limit`.

        A move has a pair (its state's position · A + its action), a next state and a probability.
        Variables outside `names` go to their first level, and `tables` stand in for the factors'.
        """
        pairs: np.ndarray = np.arange(len(states) * self.n_actions)
        targets: np.ndarray = np.zeros_like(pairs)
        chances: np.ndarray = np.ones(len(pairs))
        one_each = True
        for name in self.sizes if names is None else names:
            table = (tables or {}).get(name, self.factors[name].table.cpu().numpy())
            table = sparse.csr_array(table.reshape(-1, self.sizes[name]))
            rows: Any = self.rows_read(name, states).ravel()
            rows, counts = rows if one_each else rows[pairs], np.diff(table.indptr)
            if (counts != 1).any():
                counts, one_each = counts[rows], False
                if counts.sum() > limit:
                    return None
                table, rows = table[rows], slice(None)
                pairs, targets, chances = (
                    each.repeat(counts) for each in (pairs, targets, chances)
                )
            targets += (table.indices.astype(np.int64) * self.strides[name])[rows]
            chances *= table.data[rows]
        return pairs, targets, chances

    def sparse_policy_matrix(self, policy: Tensor) -> sparse.csr_array | None:
        moves = self.moves(np.arange(self.n_states), MAX_ENTRIES)
        if moves is None:
            return None
        pairs, targets, chances = moves
        entries = (
            chances * policy.flatten().cpu().numpy()[pairs],
            (pairs // self.n_actions, targets),
        )
        matrix = sparse.csr_array(entries, shape=(self.n_states, self.n_states))
        matrix.eliminate_zeros()
        return matrix

    def layered(self, survival: Tensor) -> list[Layer]:
        return factored_layers(self, survival)

    def sample(
        self, states: np.ndarray, actions: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        codes = [self.draw(name, states, actions, generator) for name in self.factors]
        return np.ravel_multi_index(codes, tuple(self.sizes.values()))

    def draw(
        self, name: str, states: np.ndarray, actions: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Draw one variable's next level."""
        return draw_rows(self._rows(name, states, actions).cpu().numpy(), generator)

    def to_tree(self) -> dict[str, Any]:
        factors = {name: [f.parents, f.table] for name, f in self.factors.items()}
        tree = {"kind": "factored", "factors": factors, "n_actions": self.n_actions}
        return tree | ({"signed": self.signed} if self.signed else {})

    def at_level(self, name: str, level: int) -> "FactoredTransitions":
        """Return the kernel of the other variables, while `name` is at this level."""
        factors = {}
        for other, factor in self.factors.items():
            parents, table = list(factor.parents), factor.table
            if name in parents:
                table = table.select(parents.index(name), level)
                parents.remove(name)
            factors[other] = Factor(parents, table)
        del factors[name]
        return FactoredTransitions(factors, self.n_actions, self.signed)
