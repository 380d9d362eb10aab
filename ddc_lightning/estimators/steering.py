"""A quick Gauss–Newton matrix for networks under a quadratic, in double precision.

In single precision, rounding sends each start down another path on another processor. Double
precision costs twice as much, and two savings pay for it. The linear terms' slopes A never change.
And most combinations of the moments hardly see the networks' cells, so that beside the ridge they
add nothing to the curvature. The matrix only steers: values and gradients use every moment.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ddc_lightning.mdp.cores import product
from ddc_lightning.utility.base import Utility

if TYPE_CHECKING:
    from ddc_lightning.estimators.moments import Quadratic

_FEW_MOMENTS = 150  # so many are always kept
_FAINT = 0.3  # the χ² that a move of one util must cause, for its direction to be kept


class Steering:
    """With A = Q R, keeps the rows Q′M, and the leading combinations of what they leave of M."""

    def __init__(self, criterion: "Quadratic", utility: Utility, theta: Tensor) -> None:
        terms = getattr(utility, "terms", [utility])
        straight = torch.tensor([term.is_linear for term in terms])
        self._sizes = [term.n_parameters for term in terms]
        widths = [term.layout.n_cells for term in terms]
        fixed = straight.repeat_interleave(torch.tensor(self._sizes))
        cells = ~straight.repeat_interleave(torch.tensor(widths))
        matrix, jacobian = criterion.matrix, utility.derivatives(theta[:1])[0]
        axes = torch.linalg.qr(matrix @ jacobian[fixed].T).Q
        shared = axes.T @ matrix
        rest = matrix - axes @ shared
        utils = torch.from_numpy(abs(utility.layout.loading).max(0).toarray()).to(rest)
        in_utils = (rest / torch.where(utils > 0, utils, 1.0))[:, cells]
        strengths, combinations = torch.linalg.eigh(in_utils @ in_utils.T)
        kept = max(_FEW_MOMENTS, int((strengths > _FAINT).sum()))
        rows = torch.cat([shared, combinations[:, -kept:].T @ rest])
        constant = (jacobian @ rows.T).split(self._sizes)
        self._parts = [
            _unchanging(slopes) if term.is_linear else term.sketch(own.contiguous())
            for term, slopes, own in zip(terms, constant, rows.split(widths, 1), strict=True)
        ]

    def __call__(self, theta: Tensor) -> Tensor:
        parts = zip(self._parts, theta.split(self._sizes, 1), strict=True)
        slopes = torch.cat([slopes(part) for slopes, part in parts], 1)
        return product(slopes, slopes.mT).mul_(2)


def _unchanging(slopes: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda theta: slopes.expand(len(theta), -1, -1)
