"""The linear fixed points of a policy P, for many right-hand sides at once.

    primal:  V = u + β F_P V          dual:  λ = w + β F_P′ λ

With `relative=True` the matrix I − β F_P gains the term β 11′ / X. That moves its eigenvalue
1 − β to 1, and so removes the ill-conditioning of β near 1. The primal solution changes only by a
constant, and the dual of a w that sums to zero does not change.
"""

from functools import cached_property, partial

import torch
from torch import Tensor

from ddc_lightning.mdp.errors import ConvergenceError
from ddc_lightning.mdp.krylov import bicgstab
from ddc_lightning.mdp.ledger import record
from ddc_lightning.mdp.transitions import Transitions

TOLERANCE = 1e-9


class PolicySolver:
    """Solves (X, k) right-hand sides, and checks the true residual of every column."""

    def __init__(
        self, transitions: Transitions, policy: Tensor, beta: float, relative: bool = True
    ) -> None:
        self.transitions, self.policy, self.beta = transitions, policy, beta
        self.relative = relative

    def primal(self, rewards: Tensor) -> Tensor:
        return self._solve(rewards, transposed=False)

    def dual(self, weights: Tensor) -> Tensor:
        return self._solve(weights, transposed=True)

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        matrix = self.transitions.policy_matrix(self.policy).mul_(-self.beta)
        matrix.diagonal().add_(1)
        return torch.linalg.lu_factor(matrix.add_(self.relative * self.beta / len(matrix)))

    def _apply(self, vectors: Tensor, transposed: bool) -> Tensor:
        if transposed:
            moved = self.transitions.push(self.policy[..., None] * vectors[:, None])
        else:
            moved = (self.policy[..., None] * self.transitions.expect(vectors)).sum(1)
        return vectors - self.beta * (moved - self.relative * vectors.mean(0))

    def _solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        record(rhs.shape[1])
        return torch.cat([self._block(block, transposed) for block in rhs.split(32, 1)], 1)

    def _block(self, rhs: Tensor, transposed: bool) -> Tensor:
        operator = partial(self._apply, transposed=transposed)
        solution, residual = torch.zeros_like(rhs), rhs
        for _ in range(3):
            if len(rhs) <= 2000 or (len(rhs) <= 6000 and rhs.shape[1] > 8):
                solution += torch.linalg.lu_solve(*self._factors, residual, adjoint=transposed)
            else:
                solution += bicgstab(operator, residual.contiguous(), TOLERANCE / 2, 1000)
            residual = rhs - operator(solution)
            allowed = TOLERANCE * rhs.norm(dim=0) + 1e-14 * solution.norm(dim=0)
            if (residual.norm(dim=0) <= allowed).all():
                return solution
        raise ConvergenceError("A fixed point was not solved to its tolerance.")
