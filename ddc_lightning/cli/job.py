"""Run the job whose settings a run folder holds."""

import sys
import traceback
import warnings
from contextlib import suppress
from dataclasses import replace
from inspect import signature
from typing import Any

from hydra.utils import get_class

from ddc_lightning.cli.failures import explain
from ddc_lightning.errors import EstimationWarning, InputError, require_choice
from ddc_lightning.reporting.folder import RunFolder

# Every other top-level key is an argument of `estimate`.
_TAKEN_HERE = ("data", "model", "activation", "shocks", "beta", "shard", "shards", "overrides")


def run_job(folder: RunFolder, alone: bool, progress: bool) -> None:
    """Leave results or the reason for failure in the folder. Only a job run `alone` raises."""
    try:
        with folder.locked():
            _attempt(folder, alone, progress)
    except Exception as error:
        if alone:
            raise
        if (message := explain(error)) is None:
            traceback.print_exc()
        elif not folder.failure:  # the folder is in use, or could not take the reason
            print(f"{folder.path}: {message}", file=sys.stderr)


def _attempt(folder: RunFolder, alone: bool, progress: bool) -> None:
    if folder.finished:  # by another process, since this one was planned
        return
    folder.failure_file.unlink(missing_ok=True)
    try:
        settings = folder.config()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", EstimationWarning)
            warnings.filterwarnings("default", category=UserWarning, module=r"ddc_lightning\.")
            result = _train(settings, folder, progress and settings["progress"])
    except Exception as error:
        with suppress(OSError):
            folder.fail(explain(error) or f"{type(error).__name__}: {error}")
        raise
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if result is None or message not in result.warnings:
            print(f"Warning: {message}", file=sys.stderr)
    if alone and result is not None:
        print(result.summary(), end="\n\n")


def _train(settings: dict[str, Any], folder: RunFolder, progress: bool) -> Any:
    if progress:
        print("Preparing the data and the first stage", file=sys.stderr, flush=True)
    # Imported here, so that a mistake in the configuration does not wait for torch.
    from ddc_lightning.estimation.api import estimate
    from ddc_lightning.training.monitor import ShardFinished
    from ddc_lightning.utility.architecture import Architecture

    architecture = Architecture(**settings["model"], activation=settings["activation"]["name"])
    common = {key: settings[key] for key in ("beta", "shocks", "cache_dir")}
    common |= {"log_dir": folder.work, "progress": progress and sys.stderr.isatty()}
    data = _data_module(dict(settings["data"]), common)
    shard = None if settings["shard"] is None else (settings["shard"], settings["shards"])
    options = {key: value for key, value in settings.items() if key not in _TAKEN_HERE}
    options["progress"] = progress
    with suppress(ShardFinished):
        return estimate(
            data,
            architecture,
            **options,
            run_dir=replace(folder, strict=True, shard=shard),
            config=settings,
        )
    return None


def _data_module(arguments: dict[str, Any], common: dict[str, Any]) -> Any:
    target = arguments.pop("_target_", None)
    try:
        kind = get_class(target)
    except (ImportError, ValueError, AttributeError) as error:
        raise InputError(f"data._target_={target} does not name a class: {error}") from None
    legal = {
        name: None
        for owner in kind.__mro__
        if "__init__" in vars(owner)
        for name, parameter in signature(vars(owner)["__init__"]).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and name not in ("self", *common)
    }
    for key in arguments:
        require_choice("key of this data option", key, legal)
    return kind(**arguments, **common)
