"""Variables that are drawn afresh each period: a weighted sample of rows stands for them all.

The sample is spread evenly over the rows. Its weights then give it the rows' own averages of
many smooth functions, and so nearly their average of the value function.
"""

import numpy as np

from ddc_lightning.mdp.factored import Factor
from ddc_lightning.mdp.laws import Coefficients, Law
from ddc_lightning.mdp.tensors import seeded

_POINTS_A_MOMENT = 4  # with fewer, the weights become erratic
_MOST_PRODUCTS, _MOST_BENDS = 10, 40
_ROWS_AT_ONCE = 20_000


def sampled_rows(values: np.ndarray, count: int) -> np.ndarray:
    """Return `count` of the (n, d) rows, evenly spaced along a curve that fills their space."""
    bits = max(1, min(16, 60 // values.shape[1], int(np.log2(4 * count) / values.shape[1]) + 1))
    some, keys = values[:: 1 + len(values) // _ROWS_AT_ONCE], np.zeros(len(values), np.int64)
    cuts = np.quantile(some, np.arange(1, 2**bits) / 2**bits, axis=0)
    ranks = [np.searchsorted(*pair) for pair in zip(cuts.T[:60], values.T, strict=False)]
    for bit in reversed(range(bits)):
        for rank in ranks:
            keys = 2 * keys + (rank >> bit) % 2
    order = np.argsort(keys, kind="stable")
    return values[order[((np.arange(count) + 0.5) * len(values) / count).astype(int)]]


def fresh_law(
    table: str, sample: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[Factor, Law]:
    """Weight the (S, d) `sample`. The law is that of the rows' means, variances and covariances."""
    centre, scale = values.mean(0), values.std(0).clip(1e-150)
    most = max(1, len(sample) // _POINTS_A_MOMENT)
    own, main = _moments((sample - centre) / scale, most)
    means, squares = np.zeros(own.shape[1]), np.zeros((main, main))
    for first in range(0, len(values), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        moments, shares = (
            _moments((values[rows] - centre) / scale, most)[0],
            weights[rows] / weights.sum(),
        )
        means += shares @ moments
        squares += (moments[:, :main].T * shares) @ moments[:, :main]
    centred = (own - own.mean(0)).T
    chances = 1 / len(sample) + np.linalg.pinv(centred, 1e-4) @ (means - own.mean(0))
    covariance = (squares - np.outer(means[:main], means[:main])) / weights.sum()
    np.fill_diagonal(covariance, covariance.diagonal().clip(0))
    loading = np.linalg.pinv(centred[:main], 1e-6)
    return Factor([], chances / chances.sum()), Coefficients.of(
        table, means[:main], covariance, loading
    )


def _moments(z: np.ndarray, most: int) -> tuple[np.ndarray, int]:
    """Return functions of standardized rows, and how many of the first are powers and products.

    The others bend along random directions, as a maximum over linear utilities does.
    """
    mild, pairs = z.clip(-3, 3), np.triu_indices(z.shape[1], 1)
    one, other = (each[:_MOST_PRODUCTS] for each in pairs)
    main = np.hstack([z, mild**2, mild[:, one] * mild[:, other]])[:, :most]
    count, generator = min(_MOST_BENDS, most - main.shape[1]), seeded(0)
    directions = generator.standard_normal((z.shape[1], count))
    indices = z @ (directions / np.linalg.norm(directions, axis=0)) + generator.uniform(
        -2, 2, count
    )
    return np.hstack([main, np.sqrt(1 + indices**2)]), main.shape[1]
