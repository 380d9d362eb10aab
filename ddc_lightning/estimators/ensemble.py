"""The estimate that several starts make together."""

from typing import Any

from torch import Tensor

from ddc_lightning.estimators.linear_terms import LinearTerms
from ddc_lightning.estimators.starts import Starts, pointwise_median
from ddc_lightning.utility.base import Utility


def combined(utility: Utility, starts: Starts, rule: str, criterion: Any) -> Tensor:
    """Return the (C,) estimate that the starts make under this rule."""
    rows = starts.members(rule)
    if not is_weighted(starts, rule):
        return ensemble_cells(utility, starts[rows], criterion)
    weights = starts.weights()[rows]
    return weights / weights.sum() @ utility.cells(starts.theta[rows])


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


def own_noise(utility: Utility, starts: Starts) -> Tensor | None:
    """Return the (C,) standard deviation of the weighted mean over other draws of the starts.

    The mean moves by the sum of w (φ − mean) over the starts. Each rung keeps its number of starts,
    so only the spread within rungs counts. It is unknown if a rung that matters has one start.
    """
    weights, cells = starts.weights(), utility.cells(starts.theta).nan_to_num(0, 0, 0)
    same = (starts.rungs[:, None] == starts.rungs).to(cells)
    peers = same.sum(1, keepdim=True)
    if weights[peers[:, 0] == 1].sum() > 0.1:
        return None
    pulls = weights[:, None] * (cells - weights @ cells)
    return ((pulls - same @ pulls / peers) ** 2 * peers / (peers - 1).clamp(min=1)).sum(0).sqrt()
