"""The Python entry point."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from ddc_lightning.errors import emit
from ddc_lightning.estimation.course import estimation
from ddc_lightning.estimation.options import Options
from ddc_lightning.estimation.specification import Specification, UtilityChoice
from ddc_lightning.estimators.base import Estimator
from ddc_lightning.estimators.descent import complete
from ddc_lightning.estimators.journal import Journal
from ddc_lightning.optimizers.registry import OptimizerChoice
from ddc_lightning.results.mixture import MixtureResult
from ddc_lightning.results.result import Result
from ddc_lightning.storage.cache import Cache


def estimate(
    problem: Any,
    utility: UtilityChoice = None,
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
    transition_error: str | None = None,
    derived: dict[str, str] | None = None,
    elasticities: list[str] | None = None,
    cache_dir: str | os.PathLike[str] | None = None,
    run_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    config: dict[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    logger: Any = None,
    callbacks: Sequence[Any] | None = None,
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
        ensemble: which starts make the estimate: weighted, better_half, near_best or best. By
            default best for a parametric utility, weighted for a network whose ridge is "auto",
            and better_half for any other.
        errors: expected, bhhh, cluster, bootstrap, full_bootstrap or none.
        replicates: the number of bootstrap samples, by default 200. With types, a number asks for
            the full bootstrap.
        estimate_beta: also estimate the discount factor, as a parameter named beta.
        types: the number of latent types of unit. Above 1, a `MixtureResult` is returned.
        transition_error: joint, two_step or ignore. By default joint, if the data say how their
            transitions were estimated.
        derived: functions of the parameters to report, by name, such as "wear / repair".
        elasticities: the state variables to report elasticities for.
        cache_dir: where duals are kept between runs.
        run_dir: a folder for TensorBoard logs, checkpoints, tables, figures and the report.
        progress: whether to show progress bars.
        config: a record of how the run was set up, for the report and TensorBoard.
        trainer: arguments of Lightning's `Trainer`.
        logger: "tensorboard" (the default with a `run_dir`), "csv", "none", or Lightning loggers.
        callbacks: Lightning callbacks.

    Examples:
        An action that is chosen three times as often as the other is worth log 3 more.

        >>> from ddc_lightning import LinearUtility, Problem
        >>> problem = Problem([[[1.0]], [[1.0]]], counts=[[100, 300]], beta=0.9)
        >>> utility = LinearUtility([[[0.0], [1.0]]], names=["taste"])
        >>> estimate(problem, utility).parameters["estimate"].round(3).to_dict()
        {'taste': 1.099}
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
        transition_error=transition_error,
        derived=derived,
        elasticities=elasticities,
    )
    specification = Specification.of(problem, utility, estimate_beta)
    watched = run_dir is not None or progress or trainer or logger or callbacks
    if (
        watched
        or estimate_beta
        or not (options.estimator.is_quadratic and specification.utility.is_linear)
    ):
        from ddc_lightning.training.fit import fit  # Lightning takes seconds to import

        shown = {"run_dir": run_dir, "progress": progress, "config": config or options.to_tree()}
        return fit(specification, options, cache_dir, trainer, logger, callbacks, **shown)
    # The same steps, which are all closed forms, and which nobody is there to see.
    result = complete(estimation(specification, options, Cache(cache_dir), Journal()))
    emit(result.warnings)
    return result
