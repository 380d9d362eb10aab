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
from ddc_lightning.cli.startup import import_lightning
from ddc_lightning.cli.upgrade import upgraded
from ddc_lightning.errors import EstimationWarning, InputError, require_choice
from ddc_lightning.reporting.folder import RunFolder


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


def _train(saved: dict[str, Any], folder: RunFolder, progress: bool) -> Any:
    """Build the objects that the settings describe, and run them."""
    if progress:
        print("Preparing the data and the first stage", file=sys.stderr, flush=True)
    import_lightning()  # only now, so that a mistake in the configuration does not wait for it
    from lightning.pytorch import Callback
    from lightning.pytorch.loggers import Logger

    from ddc_lightning import Architecture, estimate

    settings = upgraded(saved)
    data = build_data(settings, log_dir=folder.work, progress=progress and sys.stderr.isatty())
    model = Architecture(**settings["model"], activation=settings["activation"]["name"])
    listed = settings.get("callbacks", {}).items()
    callbacks = [_build(f"callbacks.{name}", keys, Callback) for name, keys in listed if keys]
    logger = settings.get("logger", {})
    logger = _build("logger", logger, Logger) if "_target_" in logger else logger.get("name")
    shard = None if settings["shard"] is None else (settings["shard"], settings["shards"])
    options = {k: v for k, v in settings.items() if k in signature(estimate).parameters}
    options |= {"callbacks": callbacks, "logger": logger, "progress": progress, "config": saved}
    return estimate(data, model, **options, run_dir=replace(folder, strict=True, shard=shard))


def build_data(settings: dict[str, Any], **common: Any) -> Any:
    import_lightning()
    from lightning import LightningDataModule

    common |= {key: settings[key] for key in ("beta", "shocks", "cache_dir")}
    return _build("data", settings["data"], LightningDataModule, **common)


def _build(key: str, section: Any, base: type, **common: Any) -> Any:
    """Hydra's `instantiate` would call any function, and a study may come from a stranger."""
    arguments = dict(section) if isinstance(section, dict) else {}
    target = arguments.pop("_target_", None)
    try:
        kind = get_class(target)
    except (ImportError, ValueError, AttributeError) as error:
        raise InputError(f"{key}._target_={target} does not name a class: {error}") from None
    if not issubclass(kind, base):
        raise InputError(f"{key}._target_={target} must name a kind of {base.__name__}.")
    legal = {
        name: None
        for owner in kind.__mro__
        if "__init__" in vars(owner)
        for name, parameter in signature(vars(owner)["__init__"]).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and name not in ("self", *common)
    }
    if key == "logger" and "name" not in legal:
        arguments.pop("name", None)  # of the option that this logger replaces
    for name in arguments if key == "data" else ():
        require_choice("key of this data option", name, legal)
    try:
        signature(kind).bind(**arguments, **common)
    except TypeError as error:
        raise InputError(f"{key} cannot be built: {target} {error}.") from None
    return kind(**arguments, **common)
