"""Sampling error of the cells, from the moments that an estimate minimizes.

A start with Jacobian J answers a change δ in the moments by moving its cells by
−J′ (K′K + R)⁺ K′ δ, where K = M J′ and R is the ridge. A network's weights are not identified, but
the generalized inverse gives the right answer for any cell that is.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.moments import Moments, Quadratic
from ddc_lightning.mdp.panel import Panel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import seeded, sparse_tensor
from ddc_lightning.utility.base import Utility

ANALYTIC = ("expected", "bhhh", "cluster")
N_DRAWS = 200
_STREAM = 2
_MOST_MEMBERS = 11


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

    @classmethod
    def of(cls, criterion: Quadratic, utility: Utility, theta: Tensor) -> "Response":
        jacobian = utility.derivatives(theta[None])[0]
        slopes, ridge = criterion.matrix @ jacobian.T, utility.ridge.to(theta)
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


def responses(criterion: Quadratic, utility: Utility, members: Tensor) -> list[Response]:
    """Linearize the best of the (S, p) members."""
    return [Response.of(criterion, utility, theta) for theta in members[:_MOST_MEMBERS]]


def require_panel(problem: Problem, purpose: str) -> Panel:
    if problem.panel is None or np.count_nonzero(problem.panel.weights) < 2:
        raise InputError(
            f"{purpose} needs to know which of two or more units made each choice. Pass "
            "panel=Panel.from_rows(unit, state, action) to Problem."
        )
    return problem.panel


def unit_influence(problem: Problem, moments: Moments, purpose: str) -> Tensor:
    """Return each unit's (units, m) centred contribution, scaled so that they are independent."""
    panel = require_panel(problem, purpose)
    pairs = np.arange(problem.counts.numel()).reshape(problem.shape)[moments.weights.states.cpu()]
    used = panel.weights > 0
    counts = sparse_tensor(panel.counts_by_unit(*problem.shape)[used][:, pairs.ravel()])
    totals = counts @ moments.influence().flatten(0, 1).cpu()
    weights = torch.from_numpy(panel.weights[used])[:, None]
    centred = totals - (weights * totals).sum(0) / weights.sum()
    return (centred * (weights * len(totals) / (len(totals) - 1)).sqrt()).to(problem.counts)


def moment_covariance(problem: Problem, moments: Moments, kind: str) -> Tensor:
    if kind == "cluster":
        rows = unit_influence(problem, moments, "Clustering")
        return rows.T @ rows
    if kind == "expected" and moments.efficient:
        return torch.eye(moments.weights.n_moments).to(problem.counts)
    counts = problem.fit_counts
    if kind == "expected":
        counts = counts.sum(1, keepdim=True) * moments.policy
    rows = (moments.influence() * counts[moments.weights.states].sqrt()[..., None]).flatten(0, 1)
    return rows.T @ rows


def analytic_uncertainty(
    covariance: Tensor, members: list[Response], outer_product: bool, scalars: list[int], seed: int
) -> Uncertainty:
    """Average the members' covariances. Each is a sandwich, plus what the ridge holds back.

    With `outer_product`, the moments are scores, and the middle of the sandwich is inverted: BHHH.
    """
    roots = []
    for member in members:
        middle = member.slopes.T @ covariance @ member.slopes + member.prior.T @ member.prior
        if outer_product:
            root = inverse_root(middle, middle.diagonal())[0]
        else:
            eigenvalues, vectors = torch.linalg.eigh(middle)
            root = vectors * eigenvalues.clamp(min=0).sqrt()
        roots.append(member.directions @ root)
    root = torch.cat(roots, 1) / len(roots) ** 0.5
    return from_root(root, scalars, seed)


def from_root(root: Tensor, scalars: list[int], seed: int) -> Uncertainty:
    """Return the uncertainty whose covariance is root · root′."""
    draws = torch.from_numpy(seeded(seed, _STREAM).standard_normal((N_DRAWS, root.shape[1])))
    draws = draws - draws.mean(0)
    if 0 < root.shape[1] < N_DRAWS // 2:  # give the draws exactly the covariance
        draws = torch.linalg.qr(draws).Q * (N_DRAWS - 1) ** 0.5
    return Uncertainty(root.norm(dim=1), draws.to(root) @ root.T, root[scalars] @ root[scalars].T)
