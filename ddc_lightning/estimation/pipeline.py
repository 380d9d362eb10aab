"""One estimation from end to end: stages, standard errors, and the Result."""

import math
from time import perf_counter

import pandas as pd

from ddc_lightning.estimation.discount import beta_diagnostics, bounded_draws
from ddc_lightning.estimation.inference import infer
from ddc_lightning.estimation.options import REPLICATES, Options
from ddc_lightning.estimation.stages import Observer, StageRunner
from ddc_lightning.estimation.subject import Subject
from ddc_lightning.estimators.base import Context, Fit
from ddc_lightning.inference.diagnostics import held_out_fit
from ddc_lightning.inference.uncertainty import require_panel
from ddc_lightning.mdp.ledger import counting
from ddc_lightning.optimizers.base import Status
from ddc_lightning.results.result import Result
from ddc_lightning.storage.cache import Cache

NETWORK_STARTS = 21


def run(subject: Subject, options: Options, cache: Cache, observer: Observer | None) -> Result:
    began = perf_counter()
    problem, utility = subject.problem, subject.utility
    if options.errors in ("cluster", "bootstrap", "full_bootstrap"):
        require_panel(problem, f"errors={options.errors}")
    n_starts = options.starts or (1 if utility.is_linear else NETWORK_STARTS)
    ensemble = options.ensemble or ("best" if utility.is_parametric else "better_half")
    runner = StageRunner(
        problem, utility, options.optimizer, range(n_starts), options.seed, observer
    )
    context = Context(problem, utility, runner, ensemble, options.seed, cache)
    context.warnings += subject.doubts
    if observer is not None:
        context.announce = observer.announce
    with counting() as ledger:
        fit = options.estimator.fit(context)
    fitted = perf_counter()
    _warn_unconverged(context, fit)
    context.announce("Solving the estimated model")
    solution = context.solve(fit.cells)
    if not solution.converged:
        context.warnings.append("The model cannot be solved at the estimate. Do not use it.")
    inference = infer(
        runner,
        context,
        options.estimator,
        fit,
        solution,
        options.errors,
        options.replicates or REPLICATES,
        subject.rebuild,
    )
    diagnostics = inference.diagnostics | held_out_fit(problem, solution)
    if utility.layout.beta_cell is not None and solution.converged:
        errors = inference.uncertainty.std_errors
        diagnostics |= beta_diagnostics(runner.descend, context, fit, solution, errors)
        problem = problem.replace(beta=solution.beta)
    if subject.truth and utility.layout.functions:
        from ddc_lightning.training.metrics import recovery  # torchmetrics is slow to import

        diagnostics["recovery"] = recovery(problem, utility.layout, fit.cells, subject.truth)
    return Result(
        problem=problem,
        layout=utility.layout,
        cells=fit.cells,
        std_errors=inference.uncertainty.std_errors,
        sampling_errors=inference.sampling_errors,
        draws=bounded_draws(utility, fit.cells + inference.uncertainty.errors),
        scalar_covariance=inference.uncertainty.scalar_covariance,
        policy=solution.policy,
        converged=fit.converged and solution.converged and not inference.diverged,
        objective=float(fit.starts.objective[fit.members[0]]),
        log_likelihood=solution.log_likelihood(problem.fit_counts),
        stages=_stage_table(runner, context),
        stage_starts={name: stage.starts for name, stage in runner.stages.items()},
        member_numbers=fit.starts.numbers[fit.members].tolist(),
        member_cells=utility.cells(fit.starts.theta[fit.members]),
        fixed_points={"workload": ledger.workload, "span": ledger.span},
        duals_from_cache=context.duals_from_cache,
        timings={
            "first_stage": subject.seconds,
            "duals": context.seconds["duals"],
            "optimization": sum(stage.seconds for stage in runner.stages.values()),
            "inference": perf_counter() - fitted,
            "total": subject.seconds + perf_counter() - began,
        },
        settings=options.to_tree() | {"starts": n_starts, "ensemble": ensemble},
        diagnostics=diagnostics,
        warnings=context.warnings,
        first_stage=subject.notes,
        truth=subject.truth,
        simulated=subject.simulated,
    )


def _warn_unconverged(context: Context, fit: Fit) -> None:
    members = fit.starts[fit.members]
    failed = members.status[~members.converged]
    if len(failed) and not fit.converged:
        reasons = ", ".join(sorted({Status(int(status)).name for status in failed}))
        context.warnings.append(
            f"{len(failed)} of the {len(members)} starts behind the estimate did not converge "
            f"({reasons}). Raise the optimizer's limits, or try another optimizer or model."
        )


def _stage_table(runner: StageRunner, context: Context) -> pd.DataFrame:
    rows = []
    for name, stage in runner.stages.items():
        notes = context.stage_notes.get(name, {})
        rows.append(
            {
                "stage": name,
                "starts": len(stage.starts),
                "converged": int(stage.starts.converged.sum()),
                "iterations": int(stage.starts.iterations.sum()),
                "objective": float(stage.starts.objective.min()),
                "log_likelihood": notes.get("log_likelihood", math.nan),
                "kept": notes.get("kept", True),
                "seconds": stage.seconds,
            }
        )
    return pd.DataFrame(rows)
