"""Is a function linear? A test against `model=linear` that does not depend on the network's fit.

A network picks its own shape, so its gain in likelihood has no known distribution. As in the test
of Lee, White and Granger (1993), the bends are therefore chosen before the choices are seen: the
smooth shapes that the moments would show best, beyond a plane and the other terms. The moments
along the first k of them are χ² with k degrees of freedom if the function is a plane. Several k
are tried, and the smallest p-value is multiplied by their number.
"""

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from ddc_lightning.estimators.base import Fit
from ddc_lightning.estimators.directions import plane, within
from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.utility.layout import Function

_COUNTS = (1, 3, 9, 27)
_REACH = 1.5  # of the shapes, in standard deviations of an input


def linearity(
    fit: Fit, function: Function, criterion: Quadratic, covariance: Tensor, most: float
) -> dict[str, float] | None:
    """Return the statistic, its degrees of freedom and the p-value, or None if nothing can bend.

    `covariance` is the moments'. If it comes from few units, it has `most` degrees of freedom.
    """
    utility, best = fit.model.utility, fit.starts[fit.members[:1]]
    jacobian, cells = utility.derivatives(best.theta)[0], utility.cells(best.theta)[0].clone()
    cells[function.cells], jacobian[:, function.cells] = 0, 0
    others = jacobian.any(1)
    free = torch.cat([jacobian[others].T, within(function, plane(function).to_numpy(), cells)], 1)
    # The ridge of any other network counts as further moments, each with a variance of one.
    root = utility.ridges(best.numbers)[0, others].sqrt()
    priors = torch.eye(len(root), free.shape[1]).to(root) * root[:, None]
    slopes = torch.cat([criterion.matrix @ free, priors])
    held = root * utility.departures(best.theta, best.numbers)[0, others]
    residuals = torch.cat([criterion.at_cells(cells), held])
    fitted = slopes @ inverse_root(slopes.T @ slopes, criterion.sizes @ free.square())[0]
    own = torch.nn.functional.pad(criterion.matrix[:, function.cells], (0, 0, 0, len(root)))
    left = own - fitted @ (fitted.T @ own)
    strengths, axes = torch.linalg.eigh(_smooth_covariance(function, left))
    axes = axes[:, strengths > 1e-10 * own.square().sum()].flip(1)
    noise = torch.block_diag(covariance, torch.eye(len(root)).to(root))
    tests = []
    for count in sorted({int(min(k, axes.shape[1], most // 2)) for k in _COUNTS} - {0}):
        shapes = axes[:, :count]
        variance = shapes.T @ noise @ shapes
        whitened = residuals @ shapes @ inverse_root(variance, variance.diagonal())[0]
        statistic, degrees = float(whitened.square().sum()), len(whitened)
        tests.append((_upper_tail(statistic, degrees, most), statistic, degrees))
    if not tests:
        return None
    chance, statistic, degrees = min(tests)
    p_value = min(1.0, len(tests) * chance)
    return {"statistic": statistic, "degrees_of_freedom": degrees, "p_value": p_value}


def _upper_tail(statistic: float, degrees: int, most: float) -> float:
    """Of χ², or of Hotelling's T² if the covariance has `most` degrees of freedom."""
    if np.isinf(most):
        return float(special.chdtrc(degrees, statistic))
    rest = most - degrees + 1
    return float(special.fdtrc(degrees, rest, statistic * rest / (degrees * most)))


def _smooth_covariance(function: Function, rows: Tensor) -> Tensor:
    """Return rows · K · rows′, for the covariance K of a smooth random function of the inputs."""
    inputs, n_levels = function.inputs, function.n_levels
    grid = rows.unflatten(1, (-1, n_levels)).clone()
    if function.zero_level is not None:
        grid[..., function.zero_level] -= grid.sum(-1)
    across, along = (_kernel(part).to(rows) for part in (inputs[::n_levels], inputs[:n_levels]))
    return (across @ grid @ along).flatten(1) @ grid.flatten(1).T


def _kernel(points: pd.DataFrame) -> Tensor:
    """Matérn's 3/2 correlation in each number. Two labels are as far apart as two levels."""
    kernel = np.ones((len(points), len(points)))
    for _, column in points.loc[:, points.nunique() > 1].items():
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(float)
            distances = np.abs(values[:, None] - values) / values.std()
        else:
            codes = pd.factorize(column)[0]
            distances = 2.0 * (codes[:, None] != codes)
        distances *= 3**0.5 / _REACH
        kernel *= (1 + distances) * np.exp(-distances)
    return torch.from_numpy(kernel)
