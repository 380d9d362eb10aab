"""A quick Gauss–Newton matrix for networks under a quadratic, in double precision.

In single precision, rounding sends each start down another path on another processor. Double
precision costs twice as much, and two savings pay for it. The linear terms' slopes A never change.
And most combinations of the moments hardly see the networks' cells, so that beside the ridge they
add nothing to the curvature. The matrix only steers: values and gradients use every moment.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ddc_lightning.utility.base import Utility

if TYPE_CHECKING:
    from ddc_lightning.estimators.moments import Quadratic

_FEW_MOMENTS = 150  # so many are always kept
_FAINT = 0.3  # the χ² that a move of one util must cause, for its direction to be kept


class Steering:
    """With A = Q R, keeps the rows Q′M, and the leading combinations of what they leave of M."""

    def __init__(self, criterion: "Quadratic", utility: Utility, theta: Tensor) -> None:
        terms = getattr(utility, "terms", [utility])
        curved = [term for term in terms if not term.is_linear]
        straight = torch.tensor([term.is_linear for term in terms])
        fixed = straight.repeat_interleave(torch.tensor([term.n_parameters for term in terms]))
        cells = ~straight.repeat_interleave(torch.tensor([term.layout.n_cells for term in terms]))
        self._free = (~fixed).to(theta.device)
        self._order = (~fixed).int().argsort(stable=True).argsort().to(theta.device)
        axes, self._root = torch.linalg.qr(
            criterion.matrix @ utility.derivatives(theta[:1])[0, fixed].T
        )
        matrix = criterion.matrix[:, cells]
        shared = axes.T @ matrix
        rest = matrix - axes @ shared
        loading = utility.layout.loading[:, cells.numpy()]
        utils = torch.from_numpy(abs(loading).max(0).toarray()).to(rest)
        in_utils = rest / torch.where(utils > 0, utils, 1.0)
        strengths, combinations = torch.linalg.eigh(in_utils @ in_utils.T)
        kept = max(_FEW_MOMENTS, int((strengths > _FAINT).sum()))
        rows = torch.cat([shared, combinations[:, -kept:].T @ rest])
        parts = zip(curved, rows.split([term.layout.n_cells for term in curved], 1), strict=True)
        self._sketches = [term.sketch(own.contiguous()) for term, own in parts]
        self._sizes = [term.n_parameters for term in curved]

    def __call__(self, theta: Tensor) -> Tensor:
        parts = zip(self._sketches, theta[:, self._free].split(self._sizes, 1), strict=True)
        slopes = torch.cat([sketch(part) for sketch, part in parts], 1)
        cross = slopes[..., : len(self._root)] @ self._root
        corner = (self._root.T @ self._root).expand(len(theta), -1, -1)
        top, bottom = torch.cat([corner, cross.mT], 2), torch.cat([cross, slopes @ slopes.mT], 2)
        return 2 * torch.cat([top, bottom], 1)[:, self._order][..., self._order]
