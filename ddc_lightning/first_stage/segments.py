"""Find the levels of one variable at which another's transitions change."""

import numpy as np
from scipy import special


def segments(counts: np.ndarray) -> np.ndarray:
    """Number the runs of levels that share their frequencies, for (levels, …, outcomes) counts.

    A run is split where that fits best, for as long as the gain passes BIC's price.
    """
    totals = np.concatenate([np.zeros_like(counts[:1]), counts.cumsum(0)])
    pooled = totals[-1]
    price = ((pooled > 0).sum() - pooled.any(-1).sum() + 1) * np.log(max(pooled.sum(), 2)) / 2

    def fit(run: np.ndarray) -> np.ndarray:
        run = run.clip(0)
        shares = run / run.sum(-1, keepdims=True).clip(1e-300)
        return special.xlogy(run, shares).reshape(len(run), -1).sum(1)

    def cuts(first: int, end: int) -> list[int]:
        if end - first < 2:
            return []
        inner = totals[first + 1 : end]
        gains = (
            fit(inner - totals[first])
            + fit(totals[end] - inner)
            - fit(totals[[end]] - totals[first])
        )
        cut = first + 1 + int(gains.argmax())
        return [*cuts(first, cut), cut, *cuts(cut, end)] if gains.max() > price else []

    return np.searchsorted(cuts(0, len(counts)), np.arange(len(counts)), side="right")
