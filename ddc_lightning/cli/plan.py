"""From a command line to run folders that hold their settings, before any job starts.

Every job is then launched as `resume=FOLDER`. So a job that was never reached, one that was
killed and one that a cluster puts back in its queue all go on in the same way.
"""

import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from ddc_lightning.cli.composition import compose, enter_job, for_composing, job_settings
from ddc_lightning.cli.overrides import FOLDER_KEYS, expand, for_hydra, key_of, value_of
from ddc_lightning.errors import InputError
from ddc_lightning.reporting.folder import RunFolder, runs_under

_FREE_ON_RESUME = ("progress", "cache_dir")


@dataclass(frozen=True)
class Plan:
    """`overrides` set Hydra itself up, and `config.hydra` is the outcome."""

    root: Path
    runs: list[RunFolder]
    overrides: list[str]
    config: DictConfig
    loader: Any = field(default_factory=lambda: GlobalHydra.instance().config_loader())

    @property
    def is_sweep(self) -> bool:
        return [run.path for run in self.runs] != [self.root]


def make_plan(overrides: list[str], sweep: bool) -> Plan:
    resumed = [text for text in overrides if key_of(text) == "resume"]
    others = [text for text in overrides if text not in resumed]
    if resumed and len(expand(resumed)) > 1:
        raise InputError("resume takes one folder: a run's, or a sweep's.")
    if resumed and (folder := value_of(resumed[-1])) is not None:
        return _resumed(Path(str(folder)).expanduser().absolute(), others)
    return _fresh(others, sweep)


def _fresh(overrides: list[str], sweep: bool) -> Plan:
    jobs = expand(overrides)
    first = compose(jobs[0])
    sweep = sweep or "MULTIRUN" in str(first.hydra.mode)
    if sweep and (listed := OmegaConf.select(first, "hydra.sweeper.params")):
        jobs = expand([*(f"{key}={values}" for key, values in listed.items()), *overrides])
        first = compose(jobs[0])
    if len(jobs) > 1 and not sweep:
        text = next(text for text in overrides if len(expand([text])) > 1)
        raise InputError(f"{text} lists several values. Add -m for a sweep, or [ ] for a list.")
    enter_job(first, 0)
    root = Path(first.hydra.sweep.dir if sweep else first.hydra.run.dir).absolute()
    planned: list[tuple[Path, dict[str, Any]]] = []
    for job in jobs:
        config = first if job is jobs[0] else compose(job)
        for settings in _shards(job_settings(config, job, len(planned))):
            enter_job(config, len(planned))
            nested = sweep or settings["shard"] != config.shard
            planned.append((root / str(config.hydra.sweep.subdir) if nested else root, settings))
    if len({path for path, _ in planned}) < len(planned):
        raise InputError(
            "Two jobs have the same folder. Put ${hydra.job.num} in hydra.sweep.subdir."
        )
    runs = [RunFolder(path) for path, _ in planned]
    for run, (_, settings) in zip(runs, planned, strict=True):
        run.begin(settings)
    if root not in dict(planned):
        runs += _merges(root, runs)
    return Plan(root, runs, for_composing(jobs[0]), first)


def _shards(settings: dict[str, Any]) -> list[dict[str, Any]]:
    if settings["shards"] == 1:
        return [settings | {"shard": None}]
    if settings["shard"] is not None:
        return [settings]
    return [settings | {"shard": shard} for shard in range(settings["shards"])]


def merged_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Return what the shards of one run share."""
    return settings | {"shard": None, **dict.fromkeys(("overrides", *_FREE_ON_RESUME))}


def _merges(root: Path, runs: list[RunFolder]) -> list[RunFolder]:
    """Begin a run for each set of shards that has none. A lone one takes the sweep's folder."""
    configs = [run.config() for run in runs]
    whole = [merged_settings(config) for config in configs if config["shard"] is None]
    wanted = []
    for config in configs:
        if merged_settings(config) not in whole:
            whole.append(merged_settings(config))
            named = [text for text in config["overrides"] if key_of(text) != "shard"]
            wanted.append(config | {"shard": None, "overrides": named})
    first = len(whole) - len(wanted)
    names = [f"merged_{n}" if len(whole) > 1 else "" for n in range(first, len(whole))]
    merges = [RunFolder(root / name) for name in names]
    for run, config in zip(merges, wanted, strict=True):
        run.begin(config)
    return merges


def _resumed(root: Path, overrides: list[str]) -> Plan:
    runs = _saved_runs(root)
    typed = {text for run in runs for text in run.config()["overrides"]}
    free = [text for text in overrides if key_of(text) in _FREE_ON_RESUME]
    own = [text for text in overrides if for_hydra(text)]
    for job in expand([text for text in overrides if text not in free + own]):
        if changed := [text for text in job if text not in typed]:
            raise InputError(
                f"A resumed run keeps its settings, and {changed[0]} was not in its command. "
                "Leave it out, or start a new run."
            )
    config = compose(free + own)
    if folders := [text for text in own if key_of(text) in FOLDER_KEYS]:
        target = Path(OmegaConf.select(config, key_of(folders[-1]))).absolute()
        if target.resolve() != root.resolve():
            root, runs = target, _copied(root, target)
    settings = job_settings(config, [])
    for run in runs:
        if free and not run.finished:
            with run.locked():
                run.save_config(run.config() | {key_of(t): settings[key_of(t)] for t in free})
    if len(runs) > 1 or runs[0].path != root:
        runs += _merges(root, runs)
    return Plan(root, runs, own, config)


def _saved_runs(root: Path) -> list[RunFolder]:
    own = RunFolder(root)
    runs = [own] if own.has_config else []
    if not runs or (own.config().get("shards", 1) > 1 and not own.finished):
        runs = runs_under(root) + runs
    if not runs:
        raise InputError(f"There is no run to resume in {root}. Give a run's or a sweep's folder.")
    for run in runs:
        if not {"data", "shard", "overrides"} <= run.config().keys():
            raise InputError(
                f"{run.path} was not begun from the command line. From Python, call estimate "
                "again with the same run_dir."
            )
    return runs


def _copied(root: Path, target: Path) -> list[RunFolder]:
    if root.resolve() in target.resolve().parents or (target.exists() and any(target.iterdir())):
        raise InputError(f"To resume in another folder, give a new one outside {root}.")
    shutil.copytree(root, target, dirs_exist_ok=True)
    return _saved_runs(target)
