"""Two bootstraps over units. Each returns (B, C) draws of the estimate's error."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.errors import ConvergenceError, InputError
from ddc_lightning.estimation.stages import StageRunner
from ddc_lightning.estimators.base import Context, Estimator, Fit
from ddc_lightning.estimators.moments import Moments
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.inference.uncertainty import require_panel, unit_influence
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.optimizers.registry import OptimizerChoice
from ddc_lightning.utility.base import Utility

Rebuild = Callable[[np.ndarray], tuple[Problem, Utility]]
_STREAM = 3


def resampled_weights(weights: np.ndarray, seed: int, replicate: int) -> np.ndarray:
    """Draw as many units as have weight, with replacement."""
    used = weights > 0
    return weights * seeded(seed, _STREAM, replicate, 0).multinomial(used.sum(), used / used.sum())


def moment_bootstrap(
    runner: StageRunner, fit: Fit, moments: Moments, replicates: int, warnings: list[str]
) -> Tensor:
    """Resample the units' contributions to the moments, keep the duals, and refit as one batch.

    Replicates begin at the ensemble's members in turn. Each is measured against its own member,
    refitted to the original sample, which leaves the spread across starts out.
    """
    influence = unit_influence(runner.problem, moments, "The bootstrap")
    ones = np.ones(len(influence))
    draws = np.stack([resampled_weights(ones, runner.seed, b) for b in range(replicates)])
    members = fit.starts.theta[fit.members]
    shifts = torch.from_numpy(np.vstack([0 * draws[:1].repeat(len(members), 0), draws - 1]))
    origin = torch.cat([torch.arange(len(members)), torch.arange(replicates) % len(members)])
    batch = replace(
        runner,
        optimizer="lm",
        numbers=range(len(origin)),
        initial=members[origin],
        observer=None,
        stages={},
    )
    starts = batch("bootstrap", moments.criterion.shifted(shifts.to(influence) @ influence), None)
    cells = runner.utility.cells(starts.theta)
    errors = (cells - cells[origin])[len(members) :]
    return successes(list(errors[starts.converged[len(members) :]]), replicates, warnings)


def full_bootstrap(
    runner: StageRunner,
    context: Context,
    estimator: Estimator,
    fit: Fit,
    rebuild: Rebuild,
    replicates: int,
) -> Tensor:
    """Redo the first stage and every step of the estimator, from the ensemble's members."""
    weights = require_panel(runner.problem, "The bootstrap").weights
    members = fit.starts[fit.members]
    errors = []
    for replicate in range(replicates):
        context.announce(f"Bootstrap replicate {replicate + 1} of {replicates}")
        try:
            problem, utility = rebuild(resampled_weights(weights, runner.seed, replicate))
            again = refit(
                problem,
                utility,
                estimator,
                runner.optimizer,
                members,
                context.ensemble,
                runner.seed,
            )
        except (InputError, ConvergenceError):  # a resample can lack what the model needs
            continue
        errors.append(again.cells - fit.cells)
    return successes(errors, replicates, context.warnings)


def refit(
    problem: Problem,
    utility: Utility,
    estimator: Estimator,
    optimizer: OptimizerChoice,
    starts: Starts,
    ensemble: str,
    seed: int,
) -> Fit:
    """Run every step of the estimator on a resample, from these starts, to convergence."""
    numbers = starts.numbers.tolist()
    runner = StageRunner(problem, utility, optimizer, numbers, seed, initial=starts.theta)
    fit = estimator.fit(Context(problem, utility, runner, ensemble, seed))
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
