"""Hand the unfinished jobs of a plan to Hydra, merge shards, and say how it all ended."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

import hydra
from hydra._internal.callbacks import Callbacks
from hydra.core import utils as hydra_utils
from hydra.core.utils import JobStatus, env_override
from hydra.types import HydraContext
from omegaconf import DictConfig, read_write

from ddc_lightning.cli.configs import CONF
from ddc_lightning.cli.failures import FAILED, NOT_CONVERGED, explain
from ddc_lightning.cli.job import run_job
from ddc_lightning.cli.overrides import FOLDER_KEYS, key_of, quoted
from ddc_lightning.cli.plan import Plan, merged_settings
from ddc_lightning.errors import InputError
from ddc_lightning.reporting.folder import RunFolder

_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def call_hydra(task: Callable[[DictConfig], None], arguments: list[str]) -> None:
    typed, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        with env_override({"HYDRA_FULL_ERROR": "1"}):  # Hydra then leaves errors to us
            hydra.main(str(CONF), "train", version_base="1.3")(task)()
    finally:
        sys.argv = typed


def execute(plan: Plan, began: float) -> int:
    """Return the exit status."""
    if not plan.is_sweep:
        return _run_alone(plan, RunFolder(plan.root, began=began))
    shards = [run for run in plan.runs if run.config()["shard"] is not None]
    whole = [run for run in plan.runs if run not in shards]
    pending = [run for run in whole if not run.finished]
    parts = {run: _shards_of(run, shards) for run in pending}
    needed = [part for run in pending if not _has_opening_stage(run) for part in parts[run]]
    _run_sweep(plan, [run for run in pending if not parts[run]] + needed)
    merged = [run for run in pending if parts[run] and _merge(run, parts[run])]
    if [run.path for run in whole] == [plan.root]:
        if pending and not merged:
            raise InputError(whole[0].failure)
        return _run_alone(plan, whole[0])
    _run_sweep(plan, merged)
    from ddc_lightning.reporting.leaderboard import write_leaderboard  # imports pandas

    print(f"{write_leaderboard(plan.root, whole)}\n\nResults are in {plan.root}")
    return min((status for run in whole if (status := _status(run))), default=0)


def _status(run: RunFolder) -> int:
    if not run.finished:
        return FAILED
    return 0 if run.record().get("converged") else NOT_CONVERGED


def _run_alone(plan: Plan, run: RunFolder) -> int:
    if run.finished:
        print(f"This run has already finished. Results are in {run.path}")
        return _status(run)
    with read_write(plan.config.hydra):
        plan.config.hydra.run.dir = str(run.path).replace("${", "\\${")
    context = HydraContext(plan.loader, Callbacks(plan.config))
    context.callbacks.on_run_start(config=plan.config, config_name="train")
    ended = hydra_utils.run_job(
        lambda _: run_job(run, alone=True, progress=True),
        plan.config,
        "hydra.run.dir",
        None,
        context,
    )
    context.callbacks.on_run_end(config=plan.config, config_name="train", job_return=ended)
    if ended.status == JobStatus.FAILED:
        raise ended._return_value  # the property would log a line of its own
    if not run.finished:
        print(
            f"This shard is saved in {run.path}. To merge, resume the folder that holds them all."
        )
        return 0
    print(f"Results are in {run.path}")
    return _status(run)


def _arguments(plan: Plan, *own: str) -> list[str]:
    replaced = {*map(key_of, own), *FOLDER_KEYS}
    return [*(text for text in plan.overrides if key_of(text) not in replaced), *own]


def _run_sweep(plan: Plan, runs: list[RunFolder]) -> None:
    runs = [run for run in runs if run.config()["shard"] is None or not _has_opening_stage(run)]
    if not runs:
        return
    in_turn = plan.config.hydra.launcher._target_.endswith("BasicLauncher")
    root = plan.root

    def task(config: DictConfig) -> None:
        run, began = RunFolder(Path(config.resume)), perf_counter()
        settings = run.config()
        name = f"Job {run.path.relative_to(root)}"
        if settings["progress"]:
            print(f"{name}: {' '.join(settings['overrides'])}", file=sys.stderr, flush=True)
        run_job(run, alone=False, progress=in_turn)  # bars of parallel jobs would collide
        if settings["progress"]:
            outcome = "failed" if run.failure else "ended"
            print(f"{name} {outcome} after {perf_counter() - began:.0f} s", file=sys.stderr)

    arguments = _arguments(
        plan,
        "hydra.mode=MULTIRUN",
        "hydra.sweeper.params=null",
        f"hydra.sweep.dir={quoted(root)}",
        "hydra.sweep.subdir=.",
        "resume=" + ",".join(quoted(run.path) for run in runs),
    )
    print(f"Launching {len(runs)} job{'s' * (len(runs) > 1)} in {root}", file=sys.stderr)
    try:
        with env_override(thread_limits(plan.config.hydra.launcher, len(runs))):
            call_hydra(task, arguments)
    except Exception as error:  # each launcher has its own errors for a job that was killed
        reason = explain(error) or " ".join(str(error).split())[:300]
        print(f"The launcher stopped: {reason}", file=sys.stderr)


def thread_limits(launcher: DictConfig, jobs: int) -> dict[str, str]:
    """Submitit sets no limit, so each job would take every core. Joblib divides them itself."""
    if "cpus_per_task" not in launcher or _THREADS[0] in os.environ:
        return {}
    local = launcher._target_.endswith("LocalLauncher")
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    threads = launcher.cpus_per_task or (max(1, cores // jobs) if local else 1)
    return dict.fromkeys(_THREADS, str(threads))


def _shards_of(run: RunFolder, shards: list[RunFolder]) -> list[RunFolder]:
    shared = merged_settings(run.config())
    found = {s.config()["shard"]: s for s in shards if merged_settings(s.config()) == shared}
    return list(found.values())


def _has_opening_stage(run: RunFolder) -> bool:
    return run.stage_file(0).exists()


def _merge(run: RunFolder, shards: list[RunFolder]) -> bool:
    """Give the run its shards' starts, or the reason why it cannot have them."""
    if _has_opening_stage(run):
        return True
    from ddc_lightning.estimation.resuming import merge_shards  # imports torch

    try:
        for shard in shards:
            if not _has_opening_stage(shard):
                raise InputError(shard.failure or f"The shard in {shard.path} did not finish.")
        if len(shards) < (total := run.config()["shards"]):
            raise InputError(
                f"Only {len(shards)} of the {total} shards are here. Put the others beside them, "
                "and resume this folder."
            )
        merge_shards(shards, run)
    except InputError as error:
        run.fail(str(error))
        return False
    return True
