"""The paper's choice probabilities: frequencies blended with a kernel average of neighbours."""

from itertools import product

import numpy as np

_LAPLACE = 0.1
_BANDWIDTHS = (0.5, 0.7, 1, 1.5, 2, 3, 4, 6, 8, 12)
_BLENDS = (25, 100, 250, 1000, 2500, 10_000, 100_000)
PAPER_SMOOTHING = (1.0, 2500.0)


def smoothed_ccp(counts: np.ndarray, bandwidth: float, blend: float) -> np.ndarray:
    """Smooth (groups, levels, A) counts along the levels.

    A state seen n times gives its own frequencies the weight n / (n + blend).
    """
    return _predict(counts, bandwidth, blend, left_out=np.zeros_like(counts))


def cross_validated_smoothing(counts: np.ndarray) -> tuple[float, float]:
    """Return the bandwidth and blend with the best leave-one-out likelihood."""
    left_out = np.minimum(counts, 1)

    def likelihood(setting: tuple[float, float]) -> float:
        return float((counts * np.log(_predict(counts, *setting, left_out))).sum())

    return max(product(_BANDWIDTHS, _BLENDS), key=likelihood)


def _predict(
    counts: np.ndarray, bandwidth: float, blend: float, left_out: np.ndarray
) -> np.ndarray:
    """Return each probability as it would be without `left_out` of that entry's own count."""
    n_levels, n_actions = counts.shape[1:]
    totals = counts.sum(-1, keepdims=True)
    weighted = totals * (counts + _LAPLACE) / (totals + _LAPLACE * n_actions)
    distances = np.subtract.outer(np.arange(n_levels), np.arange(n_levels))
    neighbours = np.exp(-((distances / bandwidth) ** 2) / 2) * (distances != 0)
    own_totals = totals - left_out
    own = (counts - left_out + _LAPLACE) / (own_totals + _LAPLACE * n_actions)
    own_weight = own_totals + 1e-100  # a state with no data near it keeps equal shares
    smooth = (neighbours @ weighted + own_weight * own) / (neighbours @ totals + own_weight)
    share = own_totals / (own_totals + blend)
    return share * own + (1 - share) * smooth
