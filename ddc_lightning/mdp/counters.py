"""Find a state variable that never returns to a level, and order its levels. See `sweep`."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.mdp.endings import Ending
from ddc_lightning.mdp.layer import Layer

if TYPE_CHECKING:
    from ddc_lightning.mdp.factored import FactoredTransitions

_SMALLEST_STAGE = 8  # states, on average


@dataclass(frozen=True)
class Counter:
    """A variable, its levels from the last to the first, and which level can follow which."""

    name: str
    levels: list[int]
    links: np.ndarray


def best_counter(grid: "FactoredTransitions", states: np.ndarray, live: Tensor) -> Counter | None:
    """Return the variable that leaves the least to solve within its levels.

    Only the (n, A) `live` pairs of these states of the grid are followed by another period.
    """
    best, least, codes = None, np.inf, grid.codes(states)
    for name, factor in grid.factors.items():
        sizes = np.bincount(codes[name], minlength=grid.sizes[name])
        used = np.flatnonzero(sizes).tolist()
        if name not in factor.parents or not 1 < len(used) <= len(states) / _SMALLEST_STAGE:
            continue
        read = np.zeros(factor.table.shape[:-1], bool)
        read.flat[grid.rows_read(name, states)[live.cpu().numpy()]] = True
        possible = (factor.table != 0).cpu().numpy() & read[..., None]
        others = [axis for axis, parent in enumerate(factor.parents) if parent != name]
        links = possible.any(tuple(others)) & (sizes > 0)
        graph = {level: set(np.flatnonzero(links[level]).tolist()) - {level} for level in used}
        try:
            order = list(TopologicalSorter(graph).static_order())
        except CycleError:
            continue
        work = np.sum(sizes[links.diagonal()].astype(float) ** 3)
        if work < least:
            best, least = Counter(name, order, links), work
        if not least:
            break
    return best


def factored_layers(grid: "FactoredTransitions", survival: Tensor) -> list[Layer]:
    numbers = np.arange(grid.n_states)
    counter = best_counter(grid, numbers, survival > 0)
    if counter is None:
        return []
    name, layers = counter.name, []
    codes, own = grid.codes(numbers)[name], grid.factors[name].table
    earlier: dict[str, Tensor] = {}
    for level in counter.levels:
        states, reached = np.flatnonzero(codes == level), np.flatnonzero(counter.links[level])
        tables = {
            other: factor.table.narrow(factor.parents.index(name), level, 1)
            for other, factor in grid.factors.items()
            if name in factor.parents
        }
        reached = reached if len(reached) else np.array([level])  # any level: its weight is zero
        tables[name] = tables[name][..., reached]
        if not earlier or not all(torch.equal(tables[each], earlier[each]) for each in tables):
            product, earlier = grid.contraction(tables), tables  # it may copy a large table
        within = None
        if counter.links[level, level]:
            stays = own[..., level].flatten()[grid.rows_read(name, states).copy()]
            within = Ending(grid.at_level(name, level), 1 - stays * survival[states])
        targets = as_index(np.flatnonzero(np.isin(codes, reached)))
        layers.append(Layer(as_index(states), targets, product, survival[states], within))
    return layers


def as_index(numbers: np.ndarray) -> Tensor | slice:
    """Return rising numbers as an index, which copies nothing if they are consecutive."""
    if len(numbers) and numbers[-1] - numbers[0] == len(numbers) - 1:
        return slice(int(numbers[0]), int(numbers[-1]) + 1)
    return torch.from_numpy(numbers.astype(np.int64))
