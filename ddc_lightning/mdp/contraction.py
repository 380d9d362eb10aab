"""Apply a product of small tables to (…, k) columns, one batched matrix product for each table.

Axes are integers that index `sizes`. The last axis of a table is summed against the operand, and
its other axes join the result.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from ddc_lightning.mdp.cores import product

Axes = tuple[int, ...]

MAX_ENTRIES = 2**23  # in an intermediate result, unless one column of the output is larger
_CACHED_ENTRIES = 2**21  # columns go in groups, so that the allocator and the cache reuse memory
_MOVE_COST = 40  # flops that take as long as writing an entry and copying it into place
_FEW_COLUMNS = 32  # with fewer, BLAS is faster on the transposed product
_BEAM_WIDTH = 64


@dataclass(frozen=True)
class Plan:
    """An order of the tables, its flops for one column, and its largest intermediate result."""

    order: tuple[int, ...] = ()
    cost: int = 0
    peak: int = 1


@lru_cache(maxsize=256)
def plan(tables: tuple[Axes, ...], sizes: tuple[int, ...]) -> Plan:
    """Search for the cheapest order. The axes held depend only on which tables are done."""
    plans: dict[frozenset[int], Plan] = {frozenset(): Plan()}
    for _ in tables:
        longer: dict[frozenset[int], Plan] = {}
        for done, start in sorted(plans.items(), key=lambda item: item[1].cost)[:_BEAM_WIDTH]:
            for last in set(range(len(tables))) - done:
                now = done | {last}
                held = {
                    axis
                    for position, axes in enumerate(tables)
                    for axis in (axes[:-1] if position in now else axes[-1:])
                }
                entries = math.prod(sizes[axis] for axis in held)
                cost = start.cost + entries * (2 * sizes[tables[last][-1]] + _MOVE_COST)
                if now not in longer or cost < longer[now].cost:
                    longer[now] = Plan((*start.order, last), cost, max(start.peak, entries))
        plans = longer
    return plans.popitem()[1]


def single(tensor: Tensor) -> Tensor:
    """Round to float32, without the tiny entries that would breed slow subnormal numbers."""
    return tensor.float().hardshrink(1e-15)


def _multiply(matrices: Tensor, operand: Tensor) -> Tensor:
    if operand.shape[2] < _FEW_COLUMNS < matrices.shape[2]:
        return product(operand.mT, matrices.mT).mT
    return product(matrices, operand)


class Contraction:
    """The linear map from the last axes of `tables` to `outputs`, both flattened in C order."""

    def __init__(self, tables: Sequence[tuple[Tensor, Axes]], outputs: Axes, sizes: Axes) -> None:
        self._inputs = tuple(axes[-1] for _, axes in tables)
        self._outputs, self._sizes = outputs, sizes
        chosen = plan(tuple(axes for _, axes in tables), sizes)
        self.cost = chosen.cost
        self._width = max(1, _CACHED_ENTRIES // chosen.peak)
        self._steps: list[tuple[Tensor, Axes, Axes]] = []
        self._slices: list[Contraction] = []
        if chosen.peak > max(MAX_ENTRIES, self._count(outputs)):
            self._slices = self._sliced(tables)
            return
        held = self._inputs
        for table, axes in (tables[position] for position in chosen.order):
            batch = tuple(axis for axis in held if axis in axes[:-1])
            new = tuple(axis for axis in axes if axis not in held)
            rest = tuple(axis for axis in held if axis not in axes)
            matrices = table.permute([axes.index(axis) for axis in (*batch, *new, axes[-1])])
            matrices = matrices.reshape(self._count(batch), self._count(new), -1)
            held = (*batch, *new, *rest)
            self._steps.append((matrices, (*batch, axes[-1], *rest), held))

    @cached_property
    def _single_steps(self) -> list[tuple[Tensor, Axes, Axes]]:
        return [(single(matrices), before, after) for matrices, before, after in self._steps]

    def _sliced(self, tables: Sequence[tuple[Tensor, Axes]]) -> list["Contraction"]:
        """Return one smaller map for each value of the first output axis."""
        first, others = self._outputs[0], self._outputs[1:]

        def fixed(table: Tensor, axes: Axes, value: int) -> tuple[Tensor, Axes]:
            part = table.select(axes.index(first), value) if first in axes else table
            return part, tuple(axis for axis in axes if axis != first)

        return [
            Contraction([fixed(*table, value) for table in tables], others, self._sizes)
            for value in range(self._sizes[first])
        ]

    def __call__(self, columns: Tensor, transposed: bool = False) -> Tensor:
        if self._slices and transposed:
            pairs = zip(self._slices, columns.chunk(len(self._slices)), strict=True)
            return sum((part(rows, True) for part, rows in pairs), columns.new_zeros(()))
        if self._slices:
            return torch.cat([part(columns) for part in self._slices])
        if columns.shape[1] > self._width:
            return torch.cat([self(part, transposed) for part in columns.split(self._width, 1)], 1)
        held, final = (self._outputs, self._inputs) if transposed else (self._inputs, self._outputs)
        width = columns.shape[1]
        result = columns.reshape(*self._shape(held), width)
        steps = self._single_steps if columns.dtype == torch.float32 else self._steps
        for matrices, before, after in reversed(steps) if transposed else steps:
            if transposed:
                matrices, before, after = matrices.mT, after, before
            operand = self._arranged(result, held, before)
            moved = _multiply(matrices, operand.reshape(len(matrices), matrices.shape[2], -1))
            result, held = moved.view(*self._shape(after), width), after
        return self._arranged(result, held, final).reshape(self._count(final), width)

    def _arranged(self, tensor: Tensor, held: Axes, wanted: Axes) -> Tensor:
        """Reorder the axes. Sum over those not wanted, and repeat along those not held."""
        spare = [place for place, axis in enumerate(held) if axis not in wanted]
        tensor = tensor.sum(spare) if spare else tensor
        kept = [axis for axis in held if axis in wanted]
        tensor = tensor.permute([*(kept.index(axis) for axis in wanted if axis in kept), -1])
        if len(kept) == len(wanted):
            return tensor
        index = tuple(slice(None) if axis in kept else None for axis in wanted)
        return tensor[index].expand(*self._shape(wanted), -1)

    def _shape(self, axes: Iterable[int]) -> list[int]:
        return [self._sizes[axis] for axis in axes]

    def _count(self, axes: Iterable[int]) -> int:
        return math.prod(self._shape(axes))
