"""One estimation from end to end: stages, standard errors, and the Result."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np
import pandas as pd
from torch import Tensor

from ddc_lightning.estimation.options import REPLICATES, Options
from ddc_lightning.estimation.specification import Specification
from ddc_lightning.estimators.base import Estimator, Fit, Model
from ddc_lightning.estimators.descent import Descent
from ddc_lightning.estimators.joint import estimated
from ddc_lightning.estimators.stage import Stages, Stopped
from ddc_lightning.inference.bootstrap import refit
from ddc_lightning.inference.diagnostics import held_out_fit
from ddc_lightning.inference.discount import beta_diagnostics, bounded_draws
from ddc_lightning.inference.doubts import bent_transitions
from ddc_lightning.inference.infer import OVER_UNITS, infer
from ddc_lightning.inference.recovery import recovery
from ddc_lightning.inference.refinement import grid_shift
from ddc_lightning.inference.transitions import two_step
from ddc_lightning.inference.uncertainty import require_panel
from ddc_lightning.optimizers.base import Status
from ddc_lightning.results.result import Result


def one_type(specification: Specification, options: Options, model: Model) -> Stages[Result]:
    began = perf_counter()
    if options.errors in OVER_UNITS:
        require_panel(model.problem, f"errors={options.errors}")
    try:
        fit = yield from estimated(options.estimator, model)
    except Stopped:
        fit, options = cut_short(model), options.without_bootstrap()
    return result_of(specification, options, fit, began)


def cut_short(model: Model) -> Fit:
    """Return the estimate as far as it got."""
    stages = model.journal.stages
    if stages[0].starts is None:  # a result needs at least one step
        descent = Descent(stages[0])
        descent.step()
        stages[0].starts = descent.starts
    stages[:] = [stage for stage in stages if stage.starts is not None]
    last = [stage for stage in stages if stage.kept][-1]
    assert last.starts is not None
    model.journal.warnings.append(
        f"The Trainer stopped the fit at stage '{last.name}', before the estimator had finished. "
        "Raise max_steps, max_epochs or max_time, or remove the early stopping."
    )
    return replace(last.model.combine(last.starts), converged=False)


def result_of(specification: Specification, options: Options, fit: Fit, began: float) -> Result:
    fitted, model, first_stage = perf_counter(), fit.model, specification.first_stage
    problem, utility, journal, data = (
        model.problem,
        model.utility,
        model.journal,
        specification.data,
    )
    _warn_unconverged(fit)
    journal.announce("Solving the estimated model")
    solution = model.solve(fit.cells, fit.nearby)
    if not solution.converged:
        journal.warnings.append("The model cannot be solved at the estimate. Do not use it.")
    replicate = _replicate(specification, options.estimator, fit)
    inference = infer(fit, solution, options.errors, options.replicates or REPLICATES, replicate)
    uncertainty = inference.uncertainty
    diagnostics = inference.diagnostics | held_out_fit(problem, solution)
    original = replace(model, problem=first_stage.problem)
    if inference.moments and inference.moments.folding and fit.converged and not inference.diverged:
        errors = uncertainty.std_errors
        diagnostics["two_step"] = two_step(
            options.estimator, original, fit, inference.moments, errors
        )
        journal.warnings += bent_transitions(fit, diagnostics, errors)
    checkable = options.types == 1 and options.errors != "none" and solution.converged
    if checkable and solution.beta > 0 and (finer := specification.refined()):
        journal.announce("Trying a finer grid")
        fine = Model(finer.first_stage.problem, finer.utility)
        diagnostics["grid_shift"], doubts = grid_shift(fit, original, fine, uncertainty.std_errors)
        journal.warnings += doubts
    if options.estimate_beta and solution.converged:
        diagnostics |= beta_diagnostics(fit, solution, uncertainty.std_errors)
        problem = problem.replace(beta=solution.beta)
    if first_stage.truth and utility.layout.functions:
        diagnostics["recovery"] = recovery(problem, utility.layout, fit.cells, first_stage.truth)
    ledger = sum((stage.effort.ledger for stage in journal.stages), journal.ledger)
    search = {"starts": len(model.search.numbers), "ensemble": model.search.ensemble}
    return Result(
        problem=problem,
        layout=utility.layout,
        cells=fit.cells,
        std_errors=uncertainty.std_errors,
        sampling_errors=inference.sampling_errors,
        draws=bounded_draws(utility, fit.cells + uncertainty.errors),
        scalar_covariance=uncertainty.scalar_covariance,
        policy=solution.policy,
        converged=fit.converged and solution.converged and not inference.diverged,
        objective=float(fit.starts.objective[fit.members[0]]),
        log_likelihood=solution.log_likelihood(problem.fit_counts),
        stages=_stage_table(model),
        stage_starts={
            stage.name: stage.starts.judged() for stage in journal.stages if stage.starts
        },
        member_numbers=fit.starts.numbers[fit.members].tolist(),
        member_cells=utility.cells(fit.starts.theta[fit.members]),
        fixed_points={"workload": ledger.workload, "span": ledger.span},
        duals_from_cache=journal.duals_from_cache,
        timings={
            "first_stage": data.first_stage_seconds,
            "duals": journal.seconds,
            "optimization": sum(stage.effort.seconds for stage in journal.stages),
            "inference": perf_counter() - fitted,
            "total": data.first_stage_seconds + perf_counter() - began,
        },
        settings=options.to_tree() | search | {"parametric": utility.is_parametric},
        diagnostics=diagnostics,
        warnings=first_stage.doubts + journal.warnings,
        first_stage=first_stage.notes,
        truth=first_stage.truth,
        simulated=data.simulated,
        degrees_of_freedom=inference.degrees_of_freedom,
        kernel_draws=inference.kernel_draws,
        study=data.describe() if hasattr(data, "describe") else {},
    )


def _replicate(
    specification: Specification, estimator: Estimator, fit: Fit
) -> Callable[[np.ndarray, int], Tensor]:
    """Redo the first stage and every stage of the estimator, from the ensemble's members."""

    def error(weights: np.ndarray, _: int) -> Tensor:
        problem, utility = specification.resampled(weights)
        model = replace(fit.model, problem=problem, utility=utility)
        return refit(estimator, model, fit.starts[fit.members]).cells - fit.cells

    return error


def _warn_unconverged(fit: Fit) -> None:
    members = fit.starts[fit.members]
    failed = members.status[~members.converged & (members.status != Status.running)]
    if len(failed) and not fit.converged:
        reasons = ", ".join(sorted({Status(int(status)).name for status in failed}))
        fit.model.journal.warnings.append(
            f"{len(failed)} of the {len(members)} starts behind the estimate did not converge "
            f"({reasons}). Raise the optimizer's limits, or try another optimizer or model."
        )


def _stage_table(model: Model) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "stage": stage.name,
            "starts": len(stage.starts),
            "converged": int(stage.starts.judged().converged.sum()),
            "iterations": int(stage.starts.iterations.sum()),
            "objective": float(stage.starts.objective.min()),
            "log_likelihood": stage.log_likelihood,
            "kept": stage.kept,
            "seconds": stage.effort.seconds,
        }
        for stage in model.journal.stages
        if stage.starts
    )
