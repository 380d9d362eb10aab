"""The duals at every β at once: λ(β) = Σ βᵗ⁺¹ ℓᵗ, with ℓ⁰ = −Σ_a F_a′ Z_a and ℓᵗ = F_P′ ℓᵗ⁻¹.

A slowly mixing chain needs thousands of terms, but the powers of β on [0, 1) span only a few dozen
functions to working precision. So the terms are merged as they come, into a short sum of arrays
times functions of β. Each function is a Chebyshev series in log(1 − β + δ).

Late terms lie along the chain's few slow modes, so only a basis of their m columns is iterated.
The series ends when no direction of it has a measurable norm.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.estimators.moments import Weights, column_blocks
from ddc_lightning.mdp.transitions import Transitions

_DECAY = 1e-11  # a direction is dropped once its norm has fallen by this factor
_MOST_TERMS = 100_000
_FIRST_FORECAST = 2048  # a norm may hold level for a while before it falls
_MERGED_AT_ONCE = 32
_NEGLIGIBLE = 1e-11
_SMALL_MODEL = 600  # states, up to which a dense F_P is quicker than any operator

_DELTA = 1 / _MOST_TERMS
_NODES = chebyshev.chebpts1(128)
_HALF_WIDTH = math.log(1 + 1 / _DELTA) / 2
_CENTRE = math.log(_DELTA) + _HALF_WIDTH


@dataclass(frozen=True, eq=False)
class Series:
    """Σ_k f_k(β) terms[k]. Column k of `functions` holds the Chebyshev coefficients of f_k."""

    functions: Tensor
    terms: Tensor

    @cached_property
    def _derivatives(self) -> Tensor:
        functions = self.functions.cpu().numpy()
        tables = [np.pad(chebyshev.chebder(functions, n), ((0, n), (0, 0))) for n in range(3)]
        return torch.from_numpy(np.stack(tables)).to(self.functions)

    def factors(self, beta: Tensor) -> Tensor:
        """Return the (3, S, K) values of the f_k at the (S,) β, and their first two derivatives."""
        gap = (1 - beta + _DELTA)[:, None]
        angles = ((gap.log() - _CENTRE) / _HALF_WIDTH).clamp(-1, 1).acos()
        degrees = torch.arange(len(self.functions), device=beta.device)
        value, first, second = (angles * degrees).cos() @ self._derivatives
        rate = -1 / (_HALF_WIDTH * gap)
        return torch.stack([value, first * rate, (second * rate + first / gap) * rate])

    def combine(self, factors: Tensor) -> Tensor:
        """Sum the terms with each row of the (S, K) factors."""
        return torch.tensordot(factors, self.terms, 1)


def dual_series(
    transitions: Transitions, policy: Tensor, weights: Weights, fold: Callable[[Tensor], Tensor]
) -> Series:
    """Expand `fold` of the duals, for a linear `fold` from (X, k) to (k, n). Terms are (m, n)."""
    nodes = torch.from_numpy(1 + _DELTA - np.exp(_CENTRE + _HALF_WIDTH * _NODES)).to(policy)
    total = _Sum(nodes, fold(policy.new_zeros(len(policy), weights.n_moments)))
    for stretch in _stretches(transitions, policy, weights):
        part = _Sum(nodes, fold(stretch.basis))
        for first in range(0, len(stretch.powers), _MERGED_AT_ONCE):
            powers = stretch.powers[first : first + _MERGED_AT_ONCE]
            terms = torch.stack([fold(stretch.advance()) for _ in powers])
            part.add(stretch.size * nodes[:, None] ** nodes.new_tensor(powers), terms)
        total.add(part.values, stretch.columns.T @ part.terms)
    vandermonde = torch.from_numpy(chebyshev.chebvander(_NODES, len(nodes) - 1)).to(nodes)
    return Series(torch.linalg.solve(vandermonde, total.values), total.terms)


class _Sum:
    """Σ_k values[:, k] terms[k], with the functions known at the nodes, in the fewest terms."""

    def __init__(self, nodes: Tensor, like: Tensor) -> None:
        self.values, self.terms = nodes.new_empty(len(nodes), 0), like.new_empty(0, *like.shape)

    def add(self, values: Tensor, terms: Tensor) -> None:
        left, singular, right = torch.linalg.svd(torch.cat([self.values, values], 1), False)
        rank = int((singular > _NEGLIGIBLE).sum())
        old, new = right[:rank].split([len(self.terms), len(terms)], 1)
        self.values = left[:, :rank] * singular[:rank]
        self.terms = torch.tensordot(old, self.terms, 1).add_(torch.tensordot(new, terms, 1))


@dataclass(eq=False)
class _Stretch:
    """The terms with these `powers` of β. The next is size × (X, k) basis × (k, m) columns."""

    powers: range
    size: float
    basis: Tensor
    columns: Tensor
    step: Callable[[Tensor], Tensor]

    def advance(self) -> Tensor:
        """Return the basis of the next term, and move on."""
        basis = self.basis
        self.basis = self.step(basis)
        return basis


def _stretches(transitions: Transitions, policy: Tensor, weights: Weights) -> Iterator[_Stretch]:
    """Yield ever longer stretches, each without the directions that have decayed by its start."""
    step = _step(transitions, policy)
    basis = weights.pushed(transitions).neg_()
    # Where the actions lead to the same states, ℓ⁰ is rounding error, which need not decay.
    norms = basis.norm(dim=0) + 0.01 * weights.values.flatten(0, 1).norm(dim=0) + 1e-300
    basis, columns = basis / norms, torch.eye(len(norms)).to(basis)
    done, length, earlier = 0, 0, math.inf
    while True:
        left, singular, right = torch.linalg.svd(basis, False)
        rank = int((singular > _DECAY).sum())
        if not rank:
            return
        size, columns = float(singular[0]), right[:rank] @ columns
        basis = left[:, :rank] * (singular[:rank] / size)
        mass = size * float((basis @ columns).abs().sum())  # F_P′ never raises the 1-norm
        if done >= _FIRST_FORECAST:
            rate = math.log(earlier / mass) / length
            if done >= _MOST_TERMS or rate * (_MOST_TERMS - done) < math.log(size / _DECAY):
                raise InputError(
                    "beta cannot be estimated, because the duals' power series does not decay: "
                    f"after {done:,} terms its norm is {size:.1e}. The states never, or very "
                    "slowly, forget a choice, as in a periodic chain or one with several "
                    "absorbing sets. Fix beta at several values, and compare the log-likelihoods."
                )
        length, earlier = max(8, done // 2), mass
        stretch = _Stretch(range(done + 1, done + length + 1), size, basis, columns * norms, step)
        yield stretch
        basis, done = size * stretch.basis, done + length


def _step(transitions: Transitions, policy: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the product with F_P′."""
    if len(policy) <= _SMALL_MODEL:
        return transitions.policy_matrix(policy).T.matmul
    operator = transitions.policy_operator(policy)

    def step(basis: Tensor) -> Tensor:
        blocks = column_blocks(basis.shape[1], policy.numel())
        return torch.cat([operator(basis[:, part].contiguous(), True) for part in blocks], 1)

    return step
