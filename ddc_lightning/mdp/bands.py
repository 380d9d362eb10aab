"""Block LU for a kernel in which one variable moves by at most one level a period.

Ordered by that variable, I − β F_P is block tridiagonal, with blocks A on the diagonal, L below it
and U above. Eliminating from the first level on leaves S₀ = A₀ and Sₖ = Aₖ − Lₖ Wₖ₋₁, where
Wₖ = Sₖ⁻¹ Uₖ. With n levels that is about n² / 9 times less work than dense LU.
"""

from itertools import pairwise
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ddc_lightning.mdp.endings import without_ends
from ddc_lightning.mdp.factored import FactoredTransitions
from ddc_lightning.mdp.system import Inverse, System
from ddc_lightning.mdp.transitions import DenseTransitions, Transitions

_SIZES = range(1000, 12_000)  # below, dense LU is quick; above, F_P is too large to write out
_FEWEST_LEVELS = 4
_SLOW_PRODUCTS = 6  # how much longer an iterative solve takes than its typical flops suggest
_LEVELS: WeakKeyDictionary[Transitions, list[Tensor]] = WeakKeyDictionary()


def bands_pay(system: System) -> bool:
    kernel = without_ends(system.transitions)
    if kernel.n_states not in _SIZES:
        return False
    if kernel not in _LEVELS:
        _LEVELS[kernel] = _levels(kernel)
    sizes = [len(states) for states in _LEVELS[kernel]]
    flops = 100 * kernel.n_states**2 + sum(6 * n**2 * (n + system.columns) + 1e7 for n in sizes)
    return len(sizes) >= _FEWEST_LEVELS and flops < _SLOW_PRODUCTS * system.iterative_flops


def _levels(kernel: Transitions) -> list[Tensor]:
    """Split the states so that every move stays in its group, or leads to a neighbouring one."""
    states = torch.arange(kernel.n_states, device=kernel.device)
    if isinstance(kernel, DenseTransitions):
        links = kernel.policy_matrix(states.new_ones(len(states), kernel.n_actions).double()) > 0
        reach = len(states) - (links | links.T).flip(1).byte().argmax(1)
        ends = [int(reach[0]) // 2 + 1]
        while ends[-1] < len(states):
            ends.append(max(int(reach[: ends[-1]].max()), ends[-1] + 1))
        return list(states.tensor_split(ends[:-1]))
    if not isinstance(kernel, FactoredTransitions):
        return []
    grid, options = states.view(*kernel.sizes.values()), [[states]]
    for axis, (name, factor) in enumerate(kernel.factors.items()):
        if name in factor.parents:
            moves = factor.table.movedim(list(factor.parents).index(name), -2)
            if not (moves.triu(2).any() or moves.tril(-2).any()):
                options.append([level.flatten() for level in grid.unbind(axis)])
    return max(options, key=len)


def block_lu(system: System) -> Inverse:
    levels = _LEVELS[without_ends(system.transitions)]
    moves = system.transitions.policy_matrix(system.policy)

    def block(rows: Tensor, columns: Tensor) -> Tensor:
        first, last = int(rows[0]), int(rows[-1]) + 1
        band = moves[first:last] if last - first == len(rows) else moves[rows]
        return band.index_select(1, columns).mul_(-system.beta)

    below = [block(rows, earlier) for earlier, rows in pairwise(levels)]
    inverses: list[Tensor] = []
    carried: list[Tensor] = []
    for k, states in enumerate(levels):
        pivot = block(states, states)
        pivot.diagonal().add_(1)
        if k:
            pivot.addmm_(below[k - 1], carried[-1], alpha=-1)
        inverses.append(torch.linalg.inv_ex(pivot).inverse)
        if k + 1 < len(levels):
            carried.append(inverses[k] @ block(states, levels[k + 1]))

    def inverse(rhs: Tensor, transposed: bool, _: float) -> Tensor:
        parts, steps = [rhs[states] for states in levels], range(len(levels) - 1)
        if transposed:
            for k in steps:
                parts[k + 1].addmm_(carried[k].T, parts[k], alpha=-1)
            parts[-1] = inverses[-1].T @ parts[-1]
            for k in reversed(steps):
                parts[k] = inverses[k].T @ parts[k].addmm_(below[k].T, parts[k + 1], alpha=-1)
        else:
            parts[0] = inverses[0] @ parts[0]
            for k in steps:
                parts[k + 1] = inverses[k + 1] @ parts[k + 1].addmm_(below[k], parts[k], alpha=-1)
            for k in reversed(steps):
                parts[k].addmm_(carried[k], parts[k + 1], alpha=-1)
        return torch.empty_like(rhs).index_copy_(0, torch.cat(levels), torch.cat(parts))

    return system.relative_from(inverse)
