"""The matrix I − β F_P of a policy, and the plain ways to invert it.

Each method returns an `Inverse`, which maps (X, k) columns, `transposed` and a relative tolerance
to an estimate of the solution. `PolicySolver` checks and refines that estimate. A method returns
None if it does not suit the system.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from torch import Tensor

from ddc_lightning.mdp.krylov import MAX_STEPS, Operator, bicgstab
from ddc_lightning.mdp.layer import PolicyOperator
from ddc_lightning.mdp.transitions import Transitions, physical_memory

Inverse = Callable[[Tensor, bool, float], Tensor]

_TYPICAL_STEPS = 10


@dataclass(eq=False)
class System:
    """I − β F_P, plus β 11′ / X if `relative`, to be solved for `columns` right-hand sides."""

    transitions: Transitions
    policy: Tensor
    beta: float
    relative: bool
    columns: int = 1

    @property
    def has_many_columns(self) -> bool:
        """Whether a costly preconditioner pays for itself."""
        return self.columns >= 4

    @property
    def iterative_flops(self) -> float:
        """The work of a well preconditioned solve, counting Python's overhead as flops."""
        return 2 * _TYPICAL_STEPS * (self.columns * self.transitions.product_cost + 2e7)

    @property
    def dense_ratio(self) -> float:
        """The work of dense LU, in units of `iterative_flops`."""
        size = self.transitions.n_states
        return (size**3 + 4 * size**2 * self.columns) / self.iterative_flops

    def iterate(
        self, rhs: Tensor, transposed: bool, tolerance: float, precondition: Operator | None = None
    ) -> Tensor:
        """Run BiCGSTAB, for not much longer than dense LU would take."""
        steps = min(MAX_STEPS, _TYPICAL_STEPS * (2 + self.dense_ratio / 2))
        operator = partial(self.apply, transposed=transposed)
        return bicgstab(operator, rhs, tolerance, int(steps), precondition)

    def relative_from(self, plain: Inverse) -> Inverse:
        """Turn an inverse of I − β F_P into this system's, by Sherman and Morrison's formula."""

        def inverse(rhs: Tensor, transposed: bool, tolerance: float) -> Tensor:
            if transposed:
                return plain(rhs - self.beta * rhs.mean(0), True, tolerance)
            solution = plain(rhs, False, tolerance)
            return solution - self.beta * solution.mean(0)

        return inverse if self.relative else plain

    @cached_property
    def _operator(self) -> PolicyOperator:
        return self.transitions.policy_operator(self.policy)

    def apply(self, columns: Tensor, transposed: bool) -> Tensor:
        result = torch.add(columns, self._operator(columns, transposed), alpha=-self.beta)
        return result.add_(columns.mean(0), alpha=self.beta) if self.relative else result


Invert = Callable[[System], Inverse]


def dense_lu(system: System) -> Inverse | None:
    if not _fits(2 * system.transitions.n_states**2):
        return None
    matrix = system.transitions.policy_matrix(system.policy).mul_(-system.beta)
    matrix.diagonal().add_(1)
    if system.relative:
        matrix += system.beta / len(matrix)
    # LAPACK stores columns first, so the transpose needs no reordering.
    factors = torch.linalg.lu_factor_ex(matrix.T)[:2]
    return lambda rhs, transposed, _: torch.linalg.lu_solve(*factors, rhs, adjoint=not transposed)


def sparse_lu(system: System, max_flops: float) -> Inverse | None:
    moves = system.transitions.sparse_policy_matrix(system.policy)
    if moves is None:
        return None
    order, widths = _narrow_order(moves)
    if 2 * widths @ widths > max_flops or not _fits(3 * widths.sum()):
        return None
    matrix = sparse.eye_array(len(order)) - system.beta * moves[order][:, order]
    # The matrix is diagonally dominant, so it needs no pivoting, which would widen the factors.
    factors = splu(sparse.csc_array(matrix), permc_spec="NATURAL", diag_pivot_thresh=0)

    def inverse(rhs: Tensor, transposed: bool, _: float) -> Tensor:
        solved = np.empty(rhs.shape)
        solved[order] = factors.solve(rhs.cpu().numpy()[order], "T" if transposed else "N")
        return torch.from_numpy(solved).to(rhs.device)

    return system.relative_from(inverse)


def _narrow_order(moves: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Order the states so that moves are short, and bound the length of each row of the factors.

    Hubs, such as the state after a replacement, go last, where they cause no fill.
    """
    size = moves.shape[0]
    links = sparse.csr_array(moves + moves.T + sparse.eye_array(size))
    degrees = np.diff(links.indptr)
    is_hub = degrees > 10 * np.median(degrees)
    others = np.flatnonzero(~is_hub)
    links = links[others][:, others]
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    first_link = np.minimum.reduceat(order.argsort()[links.indices], links.indptr[:-1])
    widths = np.arange(len(order)) - first_link[order] + is_hub.sum() + 1.0
    return np.concatenate([others[order], np.flatnonzero(is_hub)]), widths


def _fits(entries: float) -> bool:
    return 8 * entries <= physical_memory() / 2
