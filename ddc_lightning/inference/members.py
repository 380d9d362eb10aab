"""What the ensemble's members add to inference when the data choose among their ridges."""

from typing import Any

import torch
from torch import Tensor

from ddc_lightning.estimators.base import Fit
from ddc_lightning.estimators.ensemble import is_weighted, own_noise
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.utility.smoothing import LADDER

_MOST_MEMBERS = 11
_NOISY = 0.6  # in standard errors


def has_weights(fit: Fit) -> bool:
    return is_weighted(fit.starts, fit.model.search.ensemble)


def band_members(fit: Fit) -> tuple[Tensor, Tensor]:
    """Return the rows of the starts whose errors are averaged, best first, and their weights."""
    if has_weights(fit):
        return fit.starts.weighted(for_band=True)
    rows = fit.members[:_MOST_MEMBERS]
    return rows, fit.cells.new_full(rows.shape, 1 / len(rows))


def spread(fit: Fit) -> Tensor:
    """Return the (C, k) root of the covariance that the choice of smoothing adds."""
    if not has_weights(fit):
        return fit.cells.new_zeros(len(fit.cells), 0)
    rows, weights = band_members(fit)
    return (fit.model.utility.cells(fit.starts.theta[rows]) - fit.cells).T * weights.sqrt()


def turns(fit: Fit, count: int) -> Tensor:
    """Return the place among the members from which each of `count` replicates begins."""
    if not has_weights(fit):
        return torch.arange(count) % len(fit.members)
    return (fit.starts.in_proportion(count)[:, None] == fit.members).int().argmax(1).cpu()


def keeping_ridges(
    fit: Fit, origin: Tensor, criterion: Quadratic, shifts: Tensor
) -> tuple[Quadratic, Tensor]:
    """Return start numbers that give each row its own shift, and the rung of its member."""
    rungs = 1 if fit.model.utility.ladder is None else len(LADDER)
    own = fit.starts.numbers[fit.members][origin] % rungs
    numbers = rungs * torch.arange(len(origin)).to(own) + own
    return criterion.shifted(shifts.repeat_interleave(rungs, 0)), numbers


def smoothing(fit: Fit) -> dict[str, Any]:
    """Return the weight that the data gave to each rung, as diagnostics."""
    if fit.model.utility.ladder is None:
        return {}
    equal = fit.members, fit.cells.new_full(fit.members.shape, 1 / len(fit.members))
    rows, weights = fit.starts.weighted() if has_weights(fit) else equal
    totals = fit.starts.rungs[rows].bincount(weights, len(LADDER))
    order = totals.argsort(descending=True, stable=True)
    found: dict[str, Any] = {
        "smoothing": {LADDER[k].name: float(totals[k]) for k in order if totals[k]}
    }
    if fit.starts.size is not None:
        found["effective_parameters"] = float(weights @ fit.starts.size[rows])
    return found


def steadiness(fit: Fit, std_errors: Tensor) -> tuple[dict[str, float], list[str]]:
    """Return the ensemble's own noise as diagnostics, if it is known, and any doubt about it."""
    noise = own_noise(fit.model.utility, fit.starts, std_errors)
    return {"ensemble_noise": noise} if noise >= 0 else {}, [
        f"Another seed would move the estimate by about {noise:.1f} standard errors, because few "
        "starts found a good fit. Raise starts, and estimator.continued with them."
    ] * (noise > _NOISY)
