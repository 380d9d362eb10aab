"""Sampling error in the transitions, and how it enters the moments.

Near values V, an error δF acts on choices like the utility β δF V. With the error written as K
standard normals ξ (see `mdp.laws`), the moments are b + M φ + D ξ, and the observed moves add
‖ξ − c‖², where c leads back to their frequencies. The best ξ can be solved out, which leaves

    ‖T (b + D c + M φ)‖²,    T = (I + D D′)^(−1/2),    at    ξ = c − D′ T² (b + D c + M φ).

That is a quadratic like any other, so the optimizers never see ξ.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.estimators.moments import Folding, Moments
from ddc_lightning.mdp.laws import Law, shifted_kernel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.solvers import PolicySolver

TRANSITION_ERRORS = ("joint", "two_step", "ignore")


def parts(laws: list[Law], rows: Tensor) -> Iterable[tuple[Law, np.ndarray]]:
    """Pair each law with its own among the K `rows`."""
    pieces = rows.cpu().split([len(law.values) for law in laws])
    return zip(laws, (piece.numpy() for piece in pieces), strict=True)


def moves_log_likelihood(problem: Problem) -> float:
    """Return what the observed moves lose by the kernel's distance from their own estimate."""
    return sum(law.log_likelihood() for law in problem.laws or ())


def moved(problem: Problem, normals: Tensor) -> Problem:
    """Return the problem whose kernel has moved by the (K,) ξ."""
    assert problem.laws
    laws = [law.moved(own) for law, own in parts(problem.laws, normals)]
    changes = [new.values - old.values for new, old in zip(laws, problem.laws, strict=True)]
    return problem.replace(
        transitions=shifted_kernel(problem.transitions, problem.laws, changes), laws=laws
    )


class KernelError:
    """The linear map from ξ to the utilities, at (X,) values. Only `free` entries are refitted."""

    def __init__(self, problem: Problem, values: Tensor, beta: float) -> None:
        assert problem.laws
        self._laws, self._problem, self._beta = problem.laws, problem, beta
        kernel = problem.transitions
        effects = [kernel.sensitivity(law.table, law.loading, values) for law in self._laws]
        self._effects = sparse.hstack(effects, format="csr")
        self._effects.data *= beta
        self.free = self._joined(np.full(len(x.values), not x.is_guess) for x in self._laws).bool()
        self.pull = self._joined(law.pull() for law in self._laws) * self.free

    def _joined(self, pieces: Iterable[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.concatenate(list(pieces))).to(self._problem.counts)

    def utilities(self, normals: Tensor) -> Tensor:
        """Map (K, k) errors to (X, A, k) utilities."""
        changes = np.concatenate([law.spread(own) for law, own in parts(self._laws, normals)])
        return self._joined([self._effects @ changes]).unflatten(0, self._problem.shape)

    def gather(self, weights: Tensor) -> Tensor:
        """Map (X, A, k) weights on the utilities to (K, k) weights on ξ: the adjoint."""
        slopes = torch.from_numpy(self._effects.T @ weights.flatten(0, 1).cpu().numpy())
        return self._joined(law.gather(own) for law, own in parts(self._laws, slopes))

    def slopes(self, moments: Moments) -> Tensor:
        """Return D, the (m, K) derivatives of the moments as they were before any folding."""
        weights, duals = moments.weights, moments.duals
        if duals is None:
            kernel = self._problem.transitions
            duals = weights.duals(PolicySolver(kernel, moments.policy, self._beta))
        return torch.cat([self.gather(x).T for x in weights.on_utilities(moments.policy, duals)])

    def folded(
        self, moments: Moments, directions: Tensor | None = None, noise: float = 1
    ) -> Moments:
        """Solve out the free ξ, or their part along the orthonormal (K, k) `directions`.

        `noise` is a moment's sampling variance, if it is not one.
        """
        slopes = self.slopes(moments) * self.free
        shift = slopes @ self.pull
        if directions is not None:
            slopes = slopes @ directions @ directions.T
        strengths, axes = torch.linalg.eigh(slopes @ slopes.T / noise)
        whitener = axes * (1 + strengths.clamp(min=0)).rsqrt() @ axes.T
        gain = slopes.T @ whitener / noise
        folding = Folding(moments.criterion, shift, whitener, gain, self.pull)
        return replace(moments, criterion=folding.applied(moments.criterion), folding=folding)
