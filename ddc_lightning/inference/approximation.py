"""Widen standard errors by the part of the true function that a small network cannot draw.

With much data that part outweighs the sampling error, and where a ReLU holds the function at zero
the sampling error alone is zero. So the truth is taken to be the network plus a normal error δ, in
two parts of equal mean variance: one independent across inputs, for jumps, and a random walk
along the levels of one input, for slopes. Their size τ, as a share of the function's standard
deviation, is learnt from the moments that the fit leaves unexplained.

A restricted function may be able to imitate a linear term, and then only its shape tells the two
apart. No moment would show an error of that form, so one as large as δ is added.
"""

import torch
from torch import Tensor

from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.inference.uncertainty import Response, Uncertainty
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.utility.layout import Layout

_PRIOR_SHARE = 0.1  # the scale of τ's half-normal prior, which decides when data say little
_FITTED = 0.2  # a direction counts as fitted if the data, not the ridge, set this share of it
_STREAM = 4


class Discrepancy:
    """δ = τ R ξ for standard normal ξ. R has one small block for each group of a function."""

    def __init__(self, layout: Layout, cells: Tensor) -> None:
        self._blocks = []
        self.imitations = _imitations(layout, cells)
        for function in layout.functions:
            levels = torch.arange(function.n_levels).to(cells) - (function.zero_level or 0)
            same_side = levels[:, None] * levels > 0
            walk = torch.minimum(levels.abs()[:, None], levels.abs()) * same_side
            if function.inputs[: function.n_levels].select_dtypes("number").nunique().le(1).all():
                walk = walk.sign().diagonal().diag()  # labels have no order to walk along
            free = (levels != 0) | (function.zero_level is None)
            covariance = free.diag() + walk / walk.diagonal().mean().clamp(min=1e-300)
            eigenvalues, vectors = torch.linalg.eigh(covariance)
            root = free[:, None] * vectors * eigenvalues.clamp(min=0).sqrt()
            self._blocks.append((function.cells, root * cells[function.cells].std(correction=0)))

    def times(self, rows: Tensor, transposed: bool = False) -> Tensor:
        """Return (k, C) `rows` times R, or times R′."""
        product = torch.zeros_like(rows)
        for cells, root in self._blocks:
            groups = rows[:, cells].unflatten(1, (-1, len(root)))
            product[:, cells] = (groups @ (root.T if transposed else root)).flatten(1)
        return product

    def variances(self, like: Tensor) -> Tensor:
        variances = torch.zeros_like(like)
        for cells, root in self._blocks:
            variances[cells].view(-1, len(root))[:] = root.square().sum(1)
        return variances


def _imitations(layout: Layout, cells: Tensor) -> Tensor:
    """Return (C, k) changes in a function that act like a scalar, each of the size of R ξ."""
    found, features = (
        [cells.new_zeros(len(cells), 0)],
        layout.loading[:, list(layout.scalars.values())],
    )
    sizes = features.power(2).sum(0)
    for function in layout.functions:
        own = layout.loading[:, function.cells]
        products = (own.T @ features).toarray()
        shapes = products / own.power(2).sum(0).clip(1e-300)[:, None]
        alike = abs((shapes * products).sum(0) - sizes) < 1e-8 * sizes
        grid = torch.from_numpy(shapes[:, alike]).to(cells).unflatten(0, (-1, function.n_levels))
        if function.zero_level is not None:
            grid = grid - grid[:, [function.zero_level]]
        scale = 2**0.5 * cells[function.cells].std(correction=0) / grid.square().mean((0, 1)).sqrt()
        found.append(cells.new_zeros(len(cells), grid.shape[2]))
        found[-1][function.cells] = (scale * grid).flatten(0, 1).nan_to_num()
    return torch.cat(found, 1)


def approximation_share(
    criterion: Quadratic,
    covariance: Tensor,
    best: Response,
    cells: Tensor,
    discrepancy: Discrepancy,
) -> float:
    """Return the posterior root mean square of τ, given the best start's response and cells."""
    vectors, strengths, _ = torch.linalg.svd(best.slopes)
    unfitted = vectors[:, int((strengths**2 > _FITTED).sum()) :]
    noise = unfitted.T @ covariance @ unfitted
    whiten = unfitted @ inverse_root(noise, covariance.diagonal().mean().expand(len(noise)))[0]
    effects = whiten.T @ discrepancy.times(criterion.matrix)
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
    discrepancy: Discrepancy,
    share: float,
    spread: Tensor,
    scalars: list[int],
    seed: int,
) -> Uncertainty:
    """Add the error (S M − I) δ, where the fit follows δ by S M, and τ is `share`.

    Add also the error whose covariance has the (C, k) root `spread`.
    """
    response = torch.stack([m.weight * m.directions @ m.slopes.T for m in members]).sum(0)
    effects = share * discrepancy.times(criterion.matrix)
    imitations = share * discrepancy.imitations
    spread = torch.cat([spread, response @ (criterion.matrix @ imitations) - imitations], 1)
    followed = ((response @ (effects @ effects.T)) * response).sum(1)
    shared = share * (response * discrepancy.times(effects, transposed=True).T).sum(1)
    variances = followed - 2 * shared + share**2 * discrepancy.variances(followed)
    generator, count = seeded(seed, _STREAM), len(sampling.errors)
    normals, more = (
        torch.from_numpy(generator.standard_normal((count, width))).to(effects)
        for width in spread.shape
    )
    errors = normals @ effects.T @ response.T - share * discrepancy.times(normals, transposed=True)
    on_scalars = torch.cat([response[scalars] @ effects, spread[scalars]], 1)
    return Uncertainty(
        (sampling.std_errors**2 + variances.clamp(min=0) + spread.square().sum(1)).sqrt(),
        sampling.errors + errors + more @ spread.T,
        sampling.scalar_covariance + on_scalars @ on_scalars.T,
    )
