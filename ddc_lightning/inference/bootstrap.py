"""Two bootstraps over units. Each returns (B, C) draws of the estimate's error."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.errors import ConvergenceError, InputError
from ddc_lightning.estimators.base import Estimator, Fit, Model
from ddc_lightning.estimators.descent import Descent, complete
from ddc_lightning.estimators.journal import Journal
from ddc_lightning.estimators.moments import Moments
from ddc_lightning.estimators.stage import Stage
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.inference.uncertainty import require_panel, unit_influence
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.storage.cache import Cache

_STREAM = 3


def resampled_weights(weights: np.ndarray, seed: int, replicate: int) -> np.ndarray:
    """Draw as many units as have weight, with replacement."""
    used = weights > 0
    return weights * seeded(seed, _STREAM, replicate, 0).multinomial(used.sum(), used / used.sum())


def moment_bootstrap(fit: Fit, moments: Moments, replicates: int) -> Tensor:
    """Resample the units' contributions to the moments, keep the duals, and refit as one batch.

    Replicates begin at the ensemble's members in turn. Each is measured against its own member,
    refitted to the original sample, which leaves the spread across starts out.
    """
    model = fit.model
    influence = unit_influence(model.problem, moments, "The bootstrap")
    ones = np.ones(len(influence))
    draws = np.stack([resampled_weights(ones, model.search.seed, b) for b in range(replicates)])
    members = fit.starts.theta[fit.members]
    shifts = torch.from_numpy(np.vstack([0 * draws[:1].repeat(len(members), 0), draws - 1]))
    origin = torch.cat([torch.arange(len(members)), torch.arange(replicates) % len(members)])
    criterion = moments.criterion.shifted(shifts.to(influence) @ influence)
    batch = replace(model, search=replace(model.search, optimizer="lm"))
    stage = Stage("bootstrap", batch, criterion, torch.arange(len(origin)), members[origin])
    starts = Descent(stage).run()
    cells = model.utility.cells(starts.theta)
    errors = (cells - cells[origin])[len(members) :]
    usable = list(errors[starts.converged[len(members) :]])
    return successes(usable, replicates, model.journal.warnings)


def full_bootstrap(
    model: Model, replicate: Callable[[np.ndarray, int], Tensor], count: int
) -> Tensor:
    """Stack the errors that `replicate` returns for each resample's unit weights and number."""
    weights, errors = require_panel(model.problem, "The bootstrap").weights, []
    for number in range(count):
        model.journal.announce(f"Bootstrap replicate {number + 1} of {count}")
        with suppress(InputError, ConvergenceError):  # a resample can lack what the model needs
            errors.append(replicate(resampled_weights(weights, model.search.seed, number), number))
    return successes(errors, count, model.journal.warnings)


def refit(estimator: Estimator, model: Model, starts: Starts) -> Fit:
    """Run every stage of the estimator on a resample, from these starts, to convergence."""
    aside = replace(model, search=replace(model.search, cache=Cache(None)), journal=Journal())
    fit = complete(estimator.stages(aside, starts))
    if not fit.converged:
        raise ConvergenceError("The estimate on a resample did not converge.")
    return fit


def successes(errors: list[Tensor], replicates: int, warnings: list[str]) -> Tensor:
    """Stack the replicates that converged. With fewer than half, there are no errors to give."""
    if len(errors) < replicates:
        warnings.append(
            f"{replicates - len(errors)} of {replicates} bootstrap replicates did not converge, "
            "and are left out."
        )
    return torch.stack(errors) if len(errors) >= max(2, replicates / 2) else torch.empty(0)
