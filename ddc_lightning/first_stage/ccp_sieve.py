"""Choice probabilities from a flexible logit, for continuous states that are each seen once.

Its regressors are a constant, each variable, their products, and smooth bends in each. This is a
sieve: it takes more of them as the sample grows.
"""

from itertools import combinations
from warnings import warn

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ddc_lightning.errors import EstimationWarning
from ddc_lightning.first_stage.levels import is_numeric
from ddc_lightning.mdp.problem import Problem

_MOST_REGRESSORS = 80
_CHOICES_A_COEFFICIENT = 25
_RIDGE = 0.01  # keeps a perfect predictor finite
_MOST_STEPS = 100
_SETTLED = 0.01  # a step's squared length, in standard errors
_ROWS_AT_ONCE = 20_000
_FEW_ROWS = 10_000


def sieve_basis(problem: Problem) -> Tensor:
    """Return the (X, K) regressors, orthonormal over the observed choices."""
    visits = problem.fit_counts.sum(1).cpu()
    seen = (visits > 0).numpy()
    linear, bends = [], []
    n_bends = int(np.clip(float(visits.sum()) ** 0.2 - 2.5, 1, 6))
    for _, values in problem.states.items():
        own, bent = _regressors(values, seen, n_bends)
        linear.append(own)
        bends.append(bent)
    room = float(visits.sum()) / _CHOICES_A_COEFFICIENT / (problem.n_actions - 1)
    columns = [torch.ones_like(visits), *(x for own in linear for x in own)]
    room = max(len(columns), min(room, _MOST_REGRESSORS))
    products = ((x, y) for one, other in combinations(linear, 2) for x in one for y in other)
    columns += [bent[k] for k in range(n_bends) for bent in bends if k < len(bent)]
    columns = columns[: int(room)]
    for (x, y), _ in zip(products, range(int(room) - len(columns)), strict=False):
        columns.append(x.clamp(-3, 3) * y.clamp(-3, 3))
    basis = torch.stack(columns).T
    del columns, linear, bends
    gram = sum(
        x.T @ (x * n[:, None])
        for x, n in zip(basis.split(_ROWS_AT_ONCE), visits.split(_ROWS_AT_ONCE), strict=True)
    )
    eigenvalues, vectors = torch.linalg.eigh(gram / visits.sum())
    kept = eigenvalues > 1e-8
    return (basis @ (vectors[:, kept] / eigenvalues[kept].sqrt())).to(problem.counts)


def _regressors(
    values: pd.Series, seen: np.ndarray, n_bends: int
) -> tuple[list[Tensor], list[Tensor]]:
    if not is_numeric(values):
        return [torch.tensor((values == x).to_numpy(float)) for x in values[seen].unique()[1:]], []
    numbers = values.to_numpy(float)
    z = (numbers - numbers[seen].mean()) / max(numbers[seen].std(), 1e-150)
    n_bends = min(n_bends, len(pd.unique(z[seen][:10_000])) - 2)
    knots = np.quantile(z[seen], (np.arange(n_bends) + 0.5) / n_bends) if n_bends > 0 else []
    scaled = torch.from_numpy(z)
    return [scaled], [softplus(scaled - knot, n_bends) for knot in knots]


def sieve_information(basis: Tensor, policy: Tensor, visits: Tensor) -> Tensor:
    """Return the information on the ((A − 1) · K) coefficients. The first action has none."""
    size, shares = basis.shape[1], policy[:, 1:]
    information = basis.new_zeros(shares.shape[1] * size, shares.shape[1] * size)
    for rows in torch.arange(len(basis)).split(_ROWS_AT_ONCE):
        x = basis[rows] * visits[rows].sqrt()[:, None]
        weighted = (shares[rows, :, None] * x[:, None]).flatten(1)
        information += torch.block_diag(*(x.T @ weighted).split(size, 1)) - weighted.T @ weighted
    return information


def sieve_ccp(problem: Problem) -> Tensor:
    """Return (X, A) probabilities that fit the problem's counts."""
    basis, counts = sieve_basis(problem), problem.fit_counts
    closed = problem.mask(torch.zeros_like(counts))
    coefficients = basis.new_zeros(problem.n_actions - 1, basis.shape[1])
    # Every few rows give a good start, and a Hessian that is good enough to steer by.
    stride = max(1, len(basis) // max(_FEW_ROWS, 50 * coefficients.numel()))
    if stride > 1:
        some = basis[::stride].contiguous()
        coefficients = _newton(some, counts[::stride], closed[::stride], coefficients, 1)[0]
    _, policy, settled = _newton(basis, counts, closed, coefficients, stride)
    if not settled:
        warn(
            f"The logit for the first-stage probabilities had not settled after {_MOST_STEPS} "
            "steps. Use estimator=iterated or nfxp, which only start from them.",
            EstimationWarning,
            stacklevel=2,
        )
    return policy


def _newton(
    basis: Tensor, counts: Tensor, closed: Tensor, coefficients: Tensor, stride: int
) -> tuple[Tensor, Tensor, bool]:
    """Return the coefficients, the probabilities, and whether they have settled."""

    def evaluate(coefficients: Tensor) -> tuple[Tensor, float]:
        logs = (pad(coefficients @ basis.T, (0, 0, 1, 0)) + closed.T).log_softmax(0).T
        return logs.exp(), float((counts * logs).sum() - _RIDGE * coefficients.square().sum() / 2)

    visits, (policy, fit) = counts.sum(1), evaluate(coefficients)
    for _ in range(_MOST_STEPS):
        gradient = (counts - visits[:, None] * policy)[:, 1:].T @ basis - _RIDGE * coefficients
        information = stride * sieve_information(
            basis[::stride], policy[::stride], visits[::stride]
        )
        information.diagonal().add_(_RIDGE * stride**2)
        step = torch.linalg.solve(information, gradient.flatten()).view_as(gradient)
        if (step * gradient).sum() < _SETTLED:
            return coefficients, policy, True
        while (trial := evaluate(coefficients + step))[1] < fit and step.abs().max() > 1e-12:
            step = step / 2
        coefficients, (policy, fit) = coefficients + step, trial
    return coefficients, policy, False
