"""The estimate that several starts make together."""

from typing import Any

from torch import Tensor

from ddc_lightning.estimators.linear_terms import LinearTerms
from ddc_lightning.estimators.starts import Starts, pointwise_median
from ddc_lightning.utility.base import Utility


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
