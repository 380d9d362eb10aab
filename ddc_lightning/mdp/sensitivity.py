"""The change in F V from many changes in one table, with few products.

F V is linear in the table, and each state and action reads one row of it. So changes that touch
different rows can share one product, and be told apart afterwards.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def table_sensitivity(
    loading: Any, width: int, rows: np.ndarray, product: Callable[[np.ndarray], np.ndarray]
) -> sparse.csr_array:
    """Return the (pairs, n) changes from the n columns of `loading`.

    The table's rows have `width` entries, and pair i reads row `rows[i]`. `product` maps a flat
    table to F V in every pair.
    """
    entries = sparse.coo_array(loading)
    n_rows, n_columns = entries.shape[0] // width, entries.shape[1]
    row = entries.row // width
    links = (np.ones(entries.nnz), (entries.col, n_columns + row))
    graph = sparse.coo_array(links, shape=(n_columns + n_rows,) * 2)
    family = connected_components(graph, directed=False)[1][:n_columns]
    turn = pd.Series(family).groupby(family).cumcount().to_numpy()[entries.col]
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for now in pd.Series(turn).groupby(turn).indices.values():
        column_of_row = np.full(n_rows, -1)
        column_of_row[row[now]] = entries.col[now]
        changes = product(np.bincount(entries.row[now], entries.data[now], entries.shape[0]))
        pairs = np.flatnonzero(column_of_row[rows] >= 0)
        parts.append((changes[pairs], pairs, column_of_row[rows[pairs]]))
    changes, pairs, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((changes, (pairs, columns)), shape=(len(rows), n_columns))
