"""The linear fixed points of a policy P, for many right-hand sides at once.

    primal:  V = u + β F_P V          dual:  λ = w + β F_P′ λ

With `relative=True` the matrix I − β F_P gains the term β 11′ / X. That moves its eigenvalue
1 − β to 1, and so removes the ill-conditioning of β near 1. The primal solution changes only by a
constant, and the dual of a w that sums to zero does not change.
"""

import torch
from torch import Tensor

from ddc_lightning.mdp.errors import ConvergenceError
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
        self._matrix = transitions.policy_matrix(policy).mul_(-beta)
        self._matrix.diagonal().add_(1)
        if relative:
            self._matrix += beta / len(policy)
        self._factors = torch.linalg.lu_factor(self._matrix)

    def primal(self, rewards: Tensor) -> Tensor:
        return self._solve(rewards, transposed=False)

    def dual(self, weights: Tensor) -> Tensor:
        return self._solve(weights, transposed=True)

    def _solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        record(rhs.shape[1])
        solution = torch.linalg.lu_solve(*self._factors, rhs, adjoint=transposed)
        residual = rhs - (self._matrix.T if transposed else self._matrix) @ solution
        allowed = TOLERANCE * rhs.norm(dim=0) + 1e-14 * solution.norm(dim=0)
        if not (residual.norm(dim=0) <= allowed).all():
            raise ConvergenceError("A fixed point was not solved to its tolerance.")
        return solution
