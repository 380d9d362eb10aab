"""The estimate that several starts make together."""

from typing import Any

import torch
from torch import Tensor

from ddc_lightning.estimators.linear_terms import LinearTerms
from ddc_lightning.estimators.starts import Starts, pointwise_median
from ddc_lightning.utility.base import Utility

STEADY = 0.1  # the noise of the ensemble that is aimed at, in standard errors


def combined(utility: Utility, starts: Starts, rule: str, criterion: Any) -> Tensor:
    """Return the (C,) estimate that the starts make under this rule."""
    if not is_weighted(starts, rule):
        return ensemble_cells(utility, starts[starts.members(rule)], criterion)
    rows, weights = starts.weighted()
    return weights @ utility.cells(starts.theta[rows])


def ensemble_cells(utility: Utility, members: Starts, criterion: Any) -> Tensor:
    """Return the (C,) pointwise median, with the linear terms refitted to it under a quadratic.

    Their own medians need not suit the median of a function, and would cost some likelihood.
    """
    cells = pointwise_median(utility.cells(members.theta))
    free = utility.linear & utility.lower.isinf() & utility.upper.isinf()
    if len(members) == 1 or not free.any() or criterion is None or not criterion.is_quadratic:
        return cells
    terms = LinearTerms(criterion, utility, free, members.theta)
    best = terms.best(cells[None], members.numbers[:1])[0]
    return cells + (best - terms.directions @ cells) @ terms.directions


def is_weighted(starts: Starts, rule: str) -> bool:
    """The starts of an unfinished stage have no weights yet."""
    return rule == "weighted" and starts.size is not None


def own_noise(utility: Utility, starts: Starts, errors: Tensor) -> float:
    """Return how far other random starts would move the weighted mean, in (C,) standard `errors`.

    It is the largest over the scalars, and over each function's root mean square. The mean moves
    by the sum of w (φ − mean) over the starts. Each rung keeps its number of starts, so only the
    spread within rungs counts, and the noise is NaN if a rung that matters has just one.
    """
    weights, cells = starts.weights(), utility.cells(starts.theta).nan_to_num(0, 0, 0)
    same = (starts.rungs[:, None] == starts.rungs).to(cells)
    peers = same.sum(1, keepdim=True)
    if weights[peers[:, 0] == 1].sum() > 0.1:
        return torch.nan
    pulls = weights[:, None] * (cells - weights @ cells)
    variances = ((pulls - same @ pulls / peers) ** 2 * peers / (peers - 1).clamp(min=1)).sum(0)
    shares, layout = variances / errors.where(errors > 0, torch.nan) ** 2, utility.layout
    parts: list[Any] = [
        *layout.scalars.values(),
        *(function.cells for function in layout.functions),
    ]
    return float(torch.stack([shares[part].nanmean() for part in parts]).nan_to_num().max().sqrt())
