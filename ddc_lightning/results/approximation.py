"""Widen standard errors by the part of the true function that a small network cannot draw.

With much data that part outweighs the sampling error, and where a ReLU holds the function at zero
the sampling error alone is zero. So the truth is taken to be the network plus independent normal
errors δ at its inputs. Their size τ, as a share of the function's standard deviation, is learnt
from the moments that the fit leaves unexplained.
"""

import torch
from torch import Tensor

from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.estimators.optimal_weights import inverse_root
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.results.uncertainty import Response, Uncertainty
from ddc_lightning.utility.layout import Layout

_PRIOR_SHARE = 0.1  # the scale of τ's half-normal prior, which decides when data say little
_FITTED = 0.2  # a direction counts as fitted if the data, not the ridge, set this share of it
_STREAM = 4


def function_scales(layout: Layout, cells: Tensor) -> Tensor:
    """Return each function's standard deviation in its cells, and zero in all others."""
    scales = torch.zeros_like(cells)
    for function in layout.functions:
        free = torch.as_tensor(~function.pinned, device=cells.device)
        scales[function.cells] = cells[function.cells].std(correction=0) * free
    return scales


def approximation_share(
    criterion: Quadratic, covariance: Tensor, best: Response, cells: Tensor, scales: Tensor
) -> float:
    """Return the posterior root mean square of τ, given the best start's response and cells."""
    vectors, strengths, _ = torch.linalg.svd(best.slopes)
    unfitted = vectors[:, int((strengths**2 > _FITTED).sum()) :]
    noise = unfitted.T @ covariance @ unfitted
    whiten = unfitted @ inverse_root(noise, covariance.diagonal().mean().expand(len(noise)))[0]
    effects = whiten.T @ (criterion.matrix * scales)
    gains, axes = torch.linalg.eigh(effects @ effects.T)
    residuals = (criterion.offset + criterion.matrix @ cells) @ whiten @ axes
    shares = torch.logspace(-4, 0.5, 300).to(cells)
    variances = 1 + shares[:, None] ** 2 * gains.clamp(min=0)
    fit = -(variances.log() + residuals**2 / variances).sum(1) / 2
    posterior = (fit - (shares / _PRIOR_SHARE) ** 2 / 2 + shares.log()).softmax(0)
    return float((posterior @ shares**2).sqrt())


def widened(
    sampling: Uncertainty,
    criterion: Quadratic,
    members: list[Response],
    sizes: Tensor,
    scalars: list[int],
    seed: int,
) -> Uncertainty:
    """Add the error (S M − I) δ, where δ has the (C,) `sizes` and the fit follows it by S M."""
    response = torch.stack([m.directions @ m.slopes.T for m in members]).mean(0)
    effects = criterion.matrix * sizes
    followed = ((response @ (effects @ effects.T)) * response).sum(1)
    variances = followed - 2 * sizes * (response * effects.T).sum(1) + sizes**2
    draws = torch.from_numpy(seeded(seed, _STREAM).standard_normal(sampling.errors.shape)).to(sizes)
    on_scalars = response[scalars] @ effects
    return Uncertainty(
        (sampling.std_errors**2 + variances.clamp(min=0)).sqrt(),
        sampling.errors + draws @ effects.T @ response.T - draws * sizes,
        sampling.scalar_covariance + on_scalars @ on_scalars.T,
    )
