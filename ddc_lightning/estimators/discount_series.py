"""The duals at every β at once: λ(β) = Σ βᵗ⁺¹ ℓᵗ, with ℓ⁰ = −Σ_a F_a′ Z_a and ℓᵗ = F_P′ ℓᵗ⁻¹.

A slowly mixing chain needs thousands of terms, but the powers of β on [0, 1) span only a few dozen
functions to working precision. So the terms are merged as they come, into a short sum of arrays
times functions of β. Each function is a Chebyshev series in log(1 − β + δ).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ddc_lightning.estimators.moments import Weights, column_blocks
from ddc_lightning.mdp.errors import InputError
from ddc_lightning.mdp.transitions import Transitions

_DECAY = 1e-11  # the series ends once every column's 1-norm has fallen by this factor
_MOST_TERMS = 100_000
_FIRST_FORECAST = 2048  # a norm may hold level for a while before it falls
_MERGED_AT_ONCE = 32
_NEGLIGIBLE = 1e-12
_SMALL_MODEL = 300  # states, up to which a dense F_P is quicker than any operator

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
    values, merged = nodes.new_empty(len(nodes), 0), []
    source = enumerate(_terms(transitions, policy, weights), 1)
    folded = ((power, size, torch.cat(list(map(fold, blocks)))) for power, (size, blocks) in source)
    while batch := list(islice(folded, _MERGED_AT_ONCE)):
        # Each term is scaled to the first one's size, so that the functions carry the decay.
        powers = [nodes**power * size for power, size, _ in batch]
        left, singular, right = torch.linalg.svd(torch.column_stack([values, *powers]), False)
        rank = int((singular > _NEGLIGIBLE).sum())
        values = left[:, :rank] * singular[:rank]
        stacked = torch.stack([*merged, *(term.div_(size) for _, size, term in batch)])
        terms = torch.tensordot(right[:rank], stacked, 1)
        merged = list(terms)
    vandermonde = torch.from_numpy(chebyshev.chebvander(_NODES, len(nodes) - 1)).to(values)
    return Series(torch.linalg.solve(vandermonde, values), terms)


def _terms(
    transitions: Transitions, policy: Tensor, weights: Weights
) -> Iterator[tuple[float, list[Tensor]]]:
    """Yield each ℓᵗ in column blocks, after the largest share of its first norm that is left."""
    operator = transitions.policy_operator(policy)
    dense = transitions.policy_matrix(policy).T if len(policy) <= _SMALL_MODEL else None
    first = weights.pushed(transitions).neg_()
    # Where the actions lead to the same states, ℓ⁰ is rounding error, which need not decay.
    norms = first.abs().sum(0) + 0.01 * weights.values.abs().sum((0, 1)) + 1e-300
    blocks = [first[:, part].contiguous() for part in column_blocks(len(norms), policy.numel())]
    size = earlier = 1.0
    for count in range(1, _MOST_TERMS):
        yield size, blocks
        blocks = [operator(block, True) if dense is None else dense @ block for block in blocks]
        size = float((torch.cat([block.abs().sum(0) for block in blocks]) / norms).max())
        if size < _DECAY:
            return
        if count.bit_count() == 1:
            rate = math.log(earlier / size) / (count / 2)
            if count >= _FIRST_FORECAST and rate * (_MOST_TERMS - count) < math.log(size / _DECAY):
                break
            earlier = size
    raise InputError(
        "beta cannot be estimated, because the duals' power series does not decay: after "
        f"{count:,} terms it keeps {size:.1e} of its norm. The states never, or very slowly, "
        "forget a choice, as in a periodic chain or one with several absorbing sets. Fix beta "
        "at several values instead, and compare the log-likelihoods."
    )
