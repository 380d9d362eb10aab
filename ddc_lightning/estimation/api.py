"""The Python entry point."""

import os
from typing import Any

from torch import nn

from ddc_lightning.errors import emit
from ddc_lightning.estimation.mixture import run_mixture
from ddc_lightning.estimation.options import Options
from ddc_lightning.estimation.pipeline import run
from ddc_lightning.estimation.subject import Subject
from ddc_lightning.estimators.base import Estimator
from ddc_lightning.optimizers.registry import OptimizerChoice
from ddc_lightning.results.mixture import MixtureResult
from ddc_lightning.results.result import Result
from ddc_lightning.storage.cache import Cache
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility


def estimate(
    problem: Any,
    utility: Utility | nn.Module | Architecture | None = None,
    estimator: Estimator | str | dict[str, Any] = "iterated",
    optimizer: OptimizerChoice | None = None,
    *,
    starts: int | None = None,
    seed: int = 0,
    moments: int | None = None,
    ensemble: str | None = None,
    errors: str = "expected",
    replicates: int | None = None,
    estimate_beta: bool = False,
    types: int = 1,
    cache_dir: str | os.PathLike[str] | None = None,
    run_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    config: dict[str, Any] | None = None,
) -> Result | MixtureResult:
    """Estimate a utility from observed choices.

    Args:
        problem: a `Problem`, or a data module.
        utility: a utility or a `torch.nn.Module`. With a data module it may be an `Architecture`,
            or left out for the balanced network.
        estimator: a name, or a mapping of `name` and settings.
        optimizer: likewise. By default `lm`, or the one that the estimator requires.
        starts: by default 1 for a linear utility, and 21 for any other.
        seed: fixes the starts, the projections and the bootstrap.
        moments: m, the number of UFXP projections.
        ensemble: which starts make the estimate: better_half, near_best or best. By default
            best for a parametric utility, and better_half for a network.
        errors: expected, bhhh, cluster, bootstrap, full_bootstrap or none.
        replicates: the number of bootstrap samples. By default 200, or 20 for networks with types.
        estimate_beta: also estimate the discount factor, as a parameter named beta.
        types: the number of latent types of unit. Above 1, a `MixtureResult` is returned.
        cache_dir: where duals are kept between runs.
        run_dir: a folder for TensorBoard logs, checkpoints, tables, figures and the report.
        progress: whether to show progress bars.
        config: a record of how the run was set up, for the report and TensorBoard.
    """
    options = Options.checked(
        estimator,
        optimizer,
        moments,
        starts=starts,
        seed=seed,
        ensemble=ensemble,
        errors=errors,
        replicates=replicates,
        estimate_beta=estimate_beta,
        types=types,
    )
    subject = Subject.of(problem, utility)
    if estimate_beta:
        subject = subject.with_free_beta()
    pipeline = run if types == 1 else run_mixture
    if run_dir is None and not progress:
        result = pipeline(subject, options, Cache(cache_dir), None)
    else:
        from ddc_lightning.training.monitor import Monitor  # imports Lightning and Matplotlib

        with Monitor(subject, run_dir, progress, config or options.to_tree()) as monitor:
            result = pipeline(subject, options, Cache(cache_dir), monitor)
            monitor.finish(result)
    emit(result.warnings)
    return result
