"""A way down from a kink, where every step that trusts a single gradient goes up.

This is a proximal bundle method. Each failed trial leaves a plane that touches the objective on
another side of the kink. The next step minimizes the highest of the planes plus a curvature term,
so it runs along the crease.
"""

import torch
from torch import Tensor

from ddc_lightning.optimizers.newton import Differentiable

_ROUNDS, _ENOUGH = 12, 3
_LENGTHS = (1.0, 0.25, 0.06, 0.015, 0.002)


def escape(
    objective: Differentiable, theta: Tensor, start: Tensor, inverse: Tensor, gain: float
) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return the (p,) point, value and gradient of the best trial, or of θ if none is lower.

    The search ends once its planes promise less than `gain`, or little more than it has. `inverse`
    is that of a damped curvature. None means that the objective cannot be evaluated close by: a
    wall, and not a kink.
    """
    points, (values, gradients) = theta[None], objective.value_and_gradient(theta[None], start)
    if not (inverse @ gradients[0]).isfinite().all():
        return None
    for _ in range(_ROUNDS):
        gaps = (values[0] - values - (gradients * (theta - points)).sum(1)).abs()
        shares = _best_mixture(gradients @ inverse @ gradients.T, gaps)
        step = -inverse @ (shares @ gradients)
        promised, gained = shares @ (gaps - gradients @ step), float(values[0] - values.min())
        if promised < max(gain, _ENOUGH * gained):
            break
        trials = theta + theta.new_tensor(_LENGTHS)[:, None] * step
        reached, slopes = objective.value_and_gradient(trials, start.expand(len(trials)))
        finite = (reached + slopes.sum(1)).isfinite()
        if not finite.any():
            return None
        points, values = torch.cat([points, trials[finite]]), torch.cat([values, reached[finite]])
        gradients = torch.cat([gradients, slopes[finite]])
    best = values.argmin()
    return points[best], values[best], gradients[best]


def _best_mixture(gram: Tensor, gaps: Tensor) -> Tensor:
    """Minimize s′ gram s / 2 + s′ gaps over shares s, as nonnegative least squares."""
    from scipy import optimize  # it is slow to import, and most runs meet no kink

    firm = 1e3 * gram[0, 0] + 1e-100  # the weight of (Σ s − 1)²
    root = torch.linalg.cholesky(gram + firm + torch.diag(1e-10 * (gram.diagonal() + firm))).T
    target = torch.linalg.solve_triangular(root.T, (firm - gaps)[:, None], upper=False)[:, 0]
    shares = optimize.nnls(root.cpu().numpy(), target.cpu().numpy(), maxiter=100 * len(gaps))[0]
    return torch.from_numpy(shares / shares.sum()).to(gram)
