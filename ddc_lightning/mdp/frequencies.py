"""The choice probabilities that a Problem uses when it is given none."""

import torch
from torch import Tensor

_PRIOR_SIZES = (0.25, 0.5, 1, 2, 4, 8, 16, 32, 64)


def shrunk_frequencies(counts: Tensor, available: Tensor) -> Tensor:
    """Add to each state a few observations at the pooled shares, as many as predict best.

    Their number is chosen by leave-one-out likelihood. It is bounded, so the bias vanishes as
    a state's count grows.
    """
    pooled = (counts.sum(0) + 0.5) * available
    pooled = pooled / pooled.sum(1, keepdim=True)
    totals = counts.sum(1, keepdim=True)
    left_out = counts.clamp(max=1)

    def held_out_likelihood(size: float) -> float:
        predicted = (counts - left_out + size * pooled) / (totals - left_out + size)
        return float(torch.xlogy(counts, predicted).sum())

    size = max(_PRIOR_SIZES, key=held_out_likelihood)
    return (counts + size * pooled) / (totals + size)
