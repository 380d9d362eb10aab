"""BiCGSTAB for a factored kernel, preconditioned by the same model on a coarser grid.

Neighbouring values of the largest variables are merged into bins. The slow part of an error is
smooth, so the coarse model can remove it. With ↓ for averaging over bins and ↑ for repeating
within them, the preconditioner is I + ↑ (A⁻¹ − I) ↓, where A is the coarse system.
"""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ddc_lightning.mdp.factored import Factor, FactoredTransitions
from ddc_lightning.mdp.system import Inverse, Invert, System
from ddc_lightning.mdp.tensors import FLOAT

_COARSE_STATES = 600
_COARSE_BLOCK = 400
_COARSE_TOLERANCE = 0.01


class _Grid:
    """The coarse kernel, and the bin of each state. Neither depends on the policy."""

    def __init__(self, fine: FactoredTransitions, sizes: dict[str, int]) -> None:
        bins = {
            name: torch.arange(size, device=fine.device) * sizes[name] // size
            for name, size in fine.sizes.items()
        }
        factors = {}
        for name, factor in fine.factors.items():
            table = _sum_within(factor.table, bins[name], -1)
            for axis, parent in enumerate(factor.parents):
                table = _sum_within(table, bins[parent], axis) if parent in bins else table
            factors[name] = Factor(factor.parents, table / table.sum(-1, keepdim=True))
        self.kernel = FactoredTransitions(factors, fine.n_actions)
        self.bins = torch.zeros(1, dtype=torch.long, device=fine.device)
        for name, size in sizes.items():
            self.bins = (self.bins[:, None] * size + bins[name]).flatten()
        self.counts = self.bins.bincount()[:, None]

    def average(self, columns: Tensor) -> Tensor:
        return _sum_within(columns, self.bins, 0) / self.counts


_GRIDS: WeakKeyDictionary[FactoredTransitions, dict[bool, _Grid]] = WeakKeyDictionary()


def two_grid(system: System, invert: Invert, dtype: torch.dtype = FLOAT) -> Inverse | None:
    """Coarsen until dense LU is cheap. For many columns, stop once the blocks are small."""
    fine = system.transitions
    if not isinstance(fine, FactoredTransitions):
        return None
    blocks = system.has_many_columns and fine.count(fine.endogenous) > _COARSE_BLOCK
    sizes = _coarse_sizes(fine, blocks)
    if sizes == fine.sizes:
        return None
    grids = _GRIDS.setdefault(fine, {})
    if blocks not in grids:
        grids[blocks] = _Grid(fine, sizes)
    grid = grids[blocks]
    coarse = invert(replace(system, transitions=grid.kernel, policy=grid.average(system.policy)))

    def precondition(columns: Tensor, transposed: bool) -> Tensor:
        # The transposed system moves mass, which is summed over a bin and not averaged.
        weights = grid.counts if transposed else 1
        means = grid.average(columns).double()
        change = coarse(means * weights, transposed, _COARSE_TOLERANCE) / weights - means
        return change.to(columns.dtype).index_select(0, grid.bins).add_(columns)

    def inverse(rhs: Tensor, transposed: bool, tolerance: float) -> Tensor:
        step = partial(precondition, transposed=transposed)
        return system.iterate(rhs.to(dtype), transposed, tolerance, step).double()

    return inverse


def _coarse_sizes(kernel: FactoredTransitions, blocks: bool) -> dict[str, int]:
    """Shrink the largest endogenous variables first: exogenous ones tend to be the slow ones."""
    sizes = dict(kernel.sizes)
    names = kernel.endogenous if blocks else list(sizes)
    excess = kernel.count(names) / (_COARSE_BLOCK if blocks else _COARSE_STATES)
    for name in sorted(names, key=lambda name: (name not in kernel.endogenous, -sizes[name])):
        if excess > 1:
            sizes[name] = max(1, int(sizes[name] / excess))
            excess *= sizes[name] / kernel.sizes[name]
    return sizes


def _sum_within(tensor: Tensor, bins: Tensor, axis: int) -> Tensor:
    shape = list(tensor.shape)
    shape[axis] = int(bins[-1]) + 1
    return tensor.new_zeros(shape).index_add_(axis, bins, tensor)
