"""Cut a continuous variable into bins. Each bin includes its lower edge."""

import numpy as np


def quantile_edges(values: np.ndarray, n_bins: int) -> np.ndarray:
    """Return the edges of at most `n_bins` bins of about equal counts. Ties merge bins."""
    lowest, highest = values.min(), values.max()
    cuts = np.quantile(values, np.arange(1, n_bins) / n_bins, method="higher")
    # A heap at the lowest value gets a bin of its own.
    second = values[values > lowest].min(initial=highest)
    cuts = np.unique(np.maximum(cuts, second))
    return np.concatenate([[lowest], cuts[cuts > lowest], [highest]])


def bin_of(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return each value's bin, or -1 if it is missing. The end bins take what lies beyond."""
    return np.where(np.isnan(values), -1, np.searchsorted(edges[1:-1], values, side="right"))


def bin_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the mean of the values in each bin, or the middle of an empty one."""
    bins, size = bin_of(values, edges), len(edges) - 1
    counts = np.bincount(bins, minlength=size)
    means = np.bincount(bins, values, size) / np.maximum(counts, 1)
    means = np.where(counts > 0, means, (edges[:-1] + edges[1:]) / 2)
    # Without the last digits, the levels do not depend on the order of the sum.
    return np.array([float(f"{mean:.12g}") for mean in means])
