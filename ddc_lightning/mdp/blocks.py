"""Block-Jacobi BiCGSTAB for a factored kernel, with one block for each exogenous state.

The exogenous ("outer") variables move by E whatever the action, so F_P = G E, where G holds one
block of moves of the other ("inner") variables for each outer state. Functions of the outer state
alone form a closed system, which is solved apart. What remains has mean zero in every block, and
so does not feel how persistent E is.

With θ the mean chance that the outer state stays, and D = I − β θ G, Eisenstat's identity gives

    D⁻¹ (I − β G E) = I − K (E − θ I),    K = (D⁻¹ − I) / θ,

so a preconditioned product costs one multiplication by the blocks K, in float32.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.mdp.contraction import single
from ddc_lightning.mdp.cores import product, shared_out
from ddc_lightning.mdp.factored import FactoredTransitions
from ddc_lightning.mdp.krylov import bicgstab
from ddc_lightning.mdp.system import Inverse, Invert, System

MAX_BLOCK = 800
_MAX_BLOCK_ENTRIES = 2**29
_MERGED_STATES = 32  # independent outer variables share one matrix up to this size
_SMALLEST_STAY = 0.5  # the identity holds for any θ > 0


def block_jacobi(system: System, invert: Invert) -> Inverse | None:
    """Return the solver, unless the kernel has no outer variables or its blocks are too large."""
    kernel = system.transitions
    if not isinstance(kernel, FactoredTransitions):
        return None
    groups, size = _outer_groups(kernel), kernel.count(kernel.endogenous)
    if not 1 < size < kernel.n_states or size * kernel.n_states > _MAX_BLOCK_ENTRIES:
        return None
    if max(size, *map(kernel.count, groups)) > MAX_BLOCK:
        return None
    return _BlockJacobi(system, kernel, groups, invert)


def _outer_groups(kernel: FactoredTransitions) -> list[list[str]]:
    """Split the outer variables so that E is the Kronecker product of the groups' matrices."""
    linked: list[set[str]] = []
    for name, factor in kernel.factors.items():
        if name not in kernel.endogenous:
            family = {name, *factor.parents}
            family = family.union(*(group for group in linked if group & family))
            linked = [*(group for group in linked if not group & family), family]
    groups: list[list[str]] = []
    for group in linked:
        names = [name for name in kernel.sizes if name in group]
        if groups and kernel.count(groups[-1] + names) <= _MERGED_STATES:
            names = groups.pop() + names
        groups.append(names)
    return groups


class _BlockJacobi:
    """Works on (outer, inner, k) tensors."""

    def __init__(
        self, system: System, kernel: FactoredTransitions, groups: list[list[str]], invert: Invert
    ) -> None:
        def chain(names: list[str]) -> System:
            part = FactoredTransitions({name: kernel.factors[name] for name in names}, 1)
            return replace(
                system, transitions=part, policy=system.policy.new_ones(part.n_states, 1)
            )

        outer, inner = [name for group in groups for name in group], kernel.endogenous
        order = [list(kernel.sizes).index(name) for name in (*outer, *inner)]
        states = np.arange(kernel.n_states).reshape(*kernel.sizes.values()).transpose(order)
        states = states.reshape(kernel.count(outer), -1)
        self._states = torch.from_numpy(states).to(kernel.device)
        self._beta = system.beta
        self._outer = invert(chain(outer))
        self._moves = [part.transitions.policy_matrix(part.policy) for part in map(chain, groups)]
        stay = math.prod(float(moves.diagonal().mean()) for moves in self._moves)
        self._stay = max(stay, _SMALLEST_STAY)

        self._mean_rows = system.policy.new_empty(states.shape)
        self._blocks = system.policy.new_empty(*states.shape, states.shape[1], dtype=torch.float32)

        def invert_block(number: int) -> None:
            moves = kernel.policy_rows(system.policy, states[number], inner)
            # Without its mean row, a block maps to mean zero, and D is well conditioned.
            self._mean_rows[number] = moves.mean(0)
            block = single(moves.sub_(self._mean_rows[number]).mul_(-self._beta * self._stay))
            block.diagonal().add_(1)
            self._blocks[number] = single(torch.linalg.inv_ex(block.T).inverse.T)

        if self._blocks.is_cpu:
            shared_out(invert_block, range(len(states)))
        else:
            for number in range(len(states)):
                invert_block(number)
        self._blocks.diagonal(dim1=1, dim2=2).sub_(1)
        self._blocks /= self._stay

    def __call__(self, rhs: Tensor, transposed: bool, tolerance: float) -> Tensor:
        solve = self._dual if transposed else self._primal
        solution = torch.empty_like(rhs)
        solution[self._states] = solve(rhs[self._states], tolerance)
        return solution

    def _primal(self, rhs: Tensor, tolerance: float) -> Tensor:
        level = rhs.mean(1)
        rest = rhs.sub_(level[:, None]).float()
        rest = rest.add_(product(self._blocks, rest), alpha=self._stay)
        rest = self._iterate(rest, False, tolerance).double()
        level += self._beta * (self._mean_rows[:, None] @ self._mix(rest, False))[:, 0]
        return rest.add_(self._outer(level - rest.mean(1), False, tolerance)[:, None])

    def _dual(self, rhs: Tensor, tolerance: float) -> Tensor:
        mass = self._outer(rhs.sum(1), True, tolerance)[:, None]
        rhs.add_(self._mix(self._mean_rows[..., None] * mass, True), alpha=self._beta)
        rest = self._iterate(rhs.sub_(rhs.mean(1, keepdim=True)).float(), True, tolerance)
        rest = rest.add_(product(self._blocks.mT, rest), alpha=self._stay).double()
        return rest.add_(mass / rest.shape[1] - rest.mean(1, keepdim=True))

    def _iterate(self, rhs: Tensor, transposed: bool, tolerance: float) -> Tensor:
        # Fresh memory for every product would cost as much as the arithmetic.
        first, *spare = rhs.new_empty(3, *rhs.shape)

        def operator(columns: Tensor) -> Tensor:
            blocked = columns.view(rhs.shape)
            if transposed:
                product(self._blocks.mT, blocked, first)
                moved = self._mix(first, True, spare).sub_(first, alpha=self._stay)
            else:
                mixed = self._mix(blocked, False, spare).sub_(blocked, alpha=self._stay)
                moved = product(self._blocks, mixed, first)
            return columns - moved.view(columns.shape)

        return bicgstab(operator, rhs.flatten(0, 1), tolerance).view(rhs.shape)

    def _mix(self, blocked: Tensor, transposed: bool, spare: list[Tensor] | None = None) -> Tensor:
        """Multiply by E or E′, working in two `spare` tensors of the same shape."""
        spare = spare or list(blocked.new_empty(2, *blocked.shape))
        before = 1
        for number, moves in enumerate(self._moves):
            matrices = (moves.T if transposed else moves).to(blocked).expand(before, -1, -1)
            shape, result = (before, len(moves), -1), spare[number % 2]
            product(matrices, blocked.reshape(shape), result.view(shape))
            blocked, before = result, before * len(moves)
        return blocked
