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
from ddc_lightning.estimators.joint import estimated
from ddc_lightning.estimators.journal import Journal
from ddc_lightning.estimators.moments import Moments
from ddc_lightning.estimators.stage import Stage
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.inference.members import keeping_ridges, turns
from ddc_lightning.inference.uncertainty import matrix_root, require_panel, unit_influence
from ddc_lightning.mdp.panel import Panel
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.storage.cache import Cache

_STREAM = 3


def resampled_weights(panel: Panel, seed: int, replicate: int) -> np.ndarray:
    """Draw as many units as have weight, with replacement."""
    copies = panel.copies if not (panel.copies % 1).any() else 1.0 * (panel.weights > 0)
    drawn = seeded(seed, _STREAM, replicate, 0).multinomial(
        int(copies.sum()), copies / copies.sum()
    )
    return panel.weights / np.maximum(copies, 1) * drawn


def moment_bootstrap(fit: Fit, moments: Moments, of_kernel: Tensor, replicates: int) -> Tensor:
    """Resample the units' contributions to the moments, keep the duals, and refit as one batch.

    Replicates begin at the ensemble's members in turn. Each is measured against its own member,
    refitted to the original sample, which leaves the spread across starts out. The transitions'
    error is added as normal draws with the (m, m) covariance `of_kernel`.
    """
    model = fit.model
    influence = unit_influence(model.problem, moments, "The bootstrap")
    size, seed = len(influence), model.search.seed
    shares = np.full(size, 1 / size)
    draws = np.stack(
        [seeded(seed, _STREAM, b, 0).multinomial(size, shares) for b in range(replicates)]
    )
    normals = seeded(seed, _STREAM).standard_normal((replicates, len(of_kernel)))
    shifts = torch.from_numpy(draws - 1).to(influence) @ influence
    shifts += torch.from_numpy(normals).to(influence) @ matrix_root(of_kernel).T
    members = fit.starts.theta[fit.members]
    shifts = torch.cat([shifts.new_zeros(len(members), shifts.shape[1]), shifts])
    origin = torch.cat([torch.arange(len(members)), turns(fit, replicates)])
    criterion, numbers = keeping_ridges(fit, origin, moments.criterion, shifts)
    batch = replace(model, search=replace(model.search, optimizer="lm"))
    stage = Stage("bootstrap", batch, criterion, numbers, members[origin])
    starts = Descent(stage).run()
    cells = model.utility.cells(starts.theta)
    errors = (cells - cells[origin])[len(members) :]
    usable = list(errors[starts.converged[len(members) :]])
    return successes(usable, replicates, model.journal.warnings)


def full_bootstrap(
    model: Model, replicate: Callable[[np.ndarray, int], Tensor], count: int
) -> Tensor:
    """Stack the errors that `replicate` returns for each resample's unit weights and number."""
    panel, errors = require_panel(model.problem, "The bootstrap"), []
    for number in range(count):
        model.journal.announce(f"Bootstrap replicate {number + 1} of {count}")
        with suppress(InputError, ConvergenceError):  # a resample can lack what the model needs
            errors.append(replicate(resampled_weights(panel, model.search.seed, number), number))
    units = max(panel.copies.sum(), 2)  # resamples vary less than samples, by (G − 1) / G
    return successes(errors, count, model.journal.warnings) * (units / (units - 1)) ** 0.5


def refit(estimator: Estimator, model: Model, starts: Starts) -> Fit:
    """Run every stage of the estimator on a resample, from these starts, to convergence."""
    aside = replace(model, search=replace(model.search, cache=Cache(None)), journal=Journal())
    fit = complete(estimated(estimator, aside, starts))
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
