"""Sampling error of the cells, from the moments that an estimate minimizes.

A start with Jacobian J answers a change δ in the moments by moving its cells by
−J′ (K′K + R)⁺ K′ δ, where K = M J′ and R is the ridge. A network's weights are not identified, but
the generalized inverse gives the right answer for any cell that is.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.estimators.base import Fit
from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.moments import Moments, Quadratic
from ddc_lightning.inference.members import band_members
from ddc_lightning.mdp.panel import Panel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import seeded, sparse_tensor
from ddc_lightning.utility.base import Utility

ANALYTIC = ("expected", "bhhh", "cluster")
N_DRAWS = 200
_STREAM = 2


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """(C,) standard errors, NaN where unidentified, and (B, C) draws of the estimate's error."""

    std_errors: Tensor
    errors: Tensor
    scalar_covariance: Tensor

    @classmethod
    def unknown(cls, cells: Tensor, scalars: list[int]) -> "Uncertainty":
        blank = torch.full_like(cells, torch.nan)
        return cls(blank, cells.new_empty(0, len(cells)), blank[scalars].outer(blank[scalars]))

    @classmethod
    def from_errors(cls, errors: Tensor, scalars: list[int]) -> "Uncertainty":
        centred = errors - errors.mean(0)
        part = centred[:, scalars]
        return cls(errors.std(0), centred, part.T @ part / (len(errors) - 1))


@dataclass(frozen=True, eq=False)
class Response:
    """One start's (C, r) directions J′T, scaled so that T′(K′K + R) T = I, and their effects."""

    directions: Tensor
    slopes: Tensor
    prior: Tensor
    unidentified: Tensor
    weight: float = 1.0

    @classmethod
    def of(
        cls, criterion: Quadratic, utility: Utility, theta: Tensor, number: int = 0
    ) -> "Response":
        jacobian = utility.derivatives(theta[None])[0]
        slopes, ridge = (
            criterion.matrix @ jacobian.T,
            utility.ridges(torch.tensor(number)).to(theta),
        )
        gram, sizes = slopes.T @ slopes + torch.diag(ridge), jacobian.square() @ criterion.sizes
        root, null = inverse_root(gram, sizes)
        # A cell is lost if a move that no moment sees shifts it, for its size, by a visible share.
        scale = torch.maximum(gram.diagonal(), sizes)
        scale = torch.where(scale > 1e-280, scale, 1.0).rsqrt()[:, None]
        lost = (jacobian.T @ null).norm(dim=1) > 1e-4 * (jacobian * scale).norm(dim=0)
        return cls(jacobian.T @ root, slopes @ root, ridge.sqrt()[:, None] * root, lost)

    @property
    def effective_parameters(self) -> float:
        return float(self.slopes.square().sum())


def responses(criterion: Quadratic, fit: Fit) -> list[Response]:
    """Linearize the starts whose errors are averaged, best first."""
    rows, weights = band_members(fit)
    starts, utility = fit.starts[rows], fit.model.utility
    return [
        replace(Response.of(criterion, utility, theta, int(number)), weight=float(weight))
        for theta, number, weight in zip(starts.theta, starts.numbers, weights, strict=True)
    ]


def require_panel(problem: Problem, purpose: str) -> Panel:
    if problem.panel is None or np.count_nonzero(problem.panel.weights) < 2:
        raise InputError(
            f"{purpose} needs to know which of two or more units made each choice. Pass "
            "panel=Panel.from_rows(unit, state, action) to Problem."
        )
    return problem.panel


def unit_influence(problem: Problem, moments: Moments, purpose: str) -> Tensor:
    """Return each unit's (units, m) centred contribution, scaled so that they are independent.

    The fit follows a unit by its share h of the choices, so its residuals are widened by
    1 / √(1 − h). With units of one size that is the usual G / (G − 1).
    """
    panel = require_panel(problem, purpose)
    pairs = np.arange(problem.counts.numel()).reshape(problem.shape)[moments.weights.states.cpu()]
    used = panel.weights > 0
    counts = sparse_tensor(panel.counts_by_unit(*problem.shape)[used][:, pairs.ravel()])
    totals = counts @ moments.influence().flatten(0, 1).cpu()
    weights, copies, shares = (
        torch.from_numpy(x[used])[:, None] for x in (panel.weights, panel.copies, panel.shares)
    )
    centred = totals * weights / copies - shares * (weights * totals).sum(0)
    return moments.whitened((centred * (copies / (1 - shares)).sqrt()).to(problem.counts))


def moment_covariance(problem: Problem, moments: Moments, kind: str) -> Tensor:
    """Return the (m, m) covariance of the criterion's moments, from the choices alone."""
    if kind == "cluster":
        rows = unit_influence(problem, moments, "Clustering")
    elif kind == "expected" and moments.efficient:
        rows = moments.whitened(torch.eye(moments.weights.n_moments).to(problem.counts))
    else:
        counts = problem.fit_counts
        if kind == "expected":
            counts = counts.sum(1, keepdim=True) * moments.policy
        rows = moments.influence() * counts[moments.weights.states].sqrt()[..., None]
        if moments.folding is None:
            return rows.flatten(0, 1).T @ rows.flatten(0, 1)
        return moments.whitened(moments.whitened(rows.flatten(0, 1).T @ rows.flatten(0, 1)).T)
    return rows.T @ rows


def matrix_root(covariance: Tensor) -> Tensor:
    eigenvalues, vectors = torch.linalg.eigh(covariance)
    return vectors * eigenvalues.clamp(min=0).sqrt()


def analytic_uncertainty(
    covariance: Tensor,
    members: list[Response],
    outer_product: Tensor | None,
    scalars: list[int],
    seed: int,
) -> Uncertainty:
    """Average the members' covariances. Each is a sandwich, plus what the ridge holds back.

    An `outer_product` is the part of the covariance that estimates the information. That part of
    the sandwich's middle is inverted: BHHH.
    """
    roots = []
    for member in members:
        slopes, prior = member.slopes, member.prior.T @ member.prior
        middle = slopes.T @ covariance @ slopes + prior
        if outer_product is not None:
            observed = slopes.T @ outer_product @ slopes + prior
            root = inverse_root(observed, observed.diagonal())[0]
            middle += root @ root.T - observed
        roots.append(member.directions @ matrix_root(middle) * member.weight**0.5)
    return from_root(torch.cat(roots, 1), scalars, seed)


def from_root(root: Tensor, scalars: list[int], seed: int) -> Uncertainty:
    """Return the uncertainty whose covariance is root · root′."""
    draws = torch.from_numpy(seeded(seed, _STREAM).standard_normal((N_DRAWS, root.shape[1])))
    draws = draws - draws.mean(0)
    if 0 < root.shape[1] < N_DRAWS // 2:  # give the draws exactly the covariance
        draws = torch.linalg.qr(draws).Q * (N_DRAWS - 1) ** 0.5
    return Uncertainty(root.norm(dim=1), draws.to(root) @ root.T, root[scalars] @ root[scalars].T)
