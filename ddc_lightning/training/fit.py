"""Build the module, the callbacks, the loggers and the Trainer, and call `fit` once."""

import json
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from itertools import repeat
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import ModelCheckpoint

from ddc_lightning.errors import InputError
from ddc_lightning.estimation.options import Options
from ddc_lightning.estimation.resuming import claim, saved_stages
from ddc_lightning.estimation.specification import Specification
from ddc_lightning.reporting.folder import RunFolder
from ddc_lightning.trainers import quiet_trainer
from ddc_lightning.training.checkpoints import AtomicCheckpointIO, ResumePoint, readable
from ddc_lightning.training.curves import Curves
from ddc_lightning.training.loggers import as_loggers
from ddc_lightning.training.module import EstimationModule
from ddc_lightning.training.progress import Progress
from ddc_lightning.training.saving import SaveRun
from ddc_lightning.training.settings import require_supported

_DEFAULTS = {"max_epochs": -1, "log_every_n_steps": 1, "num_sanity_val_steps": 0}


def fit(
    specification: Specification,
    options: Options,
    cache_dir: Any,
    trainer_settings: Mapping[str, Any] | None,
    logger: Any,
    callbacks: Sequence[Any] | None,
    **shown: Any,
) -> Any:
    """Return the result, or None for a shard. `shown` holds `run_dir`, `progress` and `config`."""
    folder = None if shown["run_dir"] is None else RunFolder.of(shown["run_dir"])
    config = json.loads(json.dumps(shown["config"], default=str))
    if not isinstance(trainer_settings, Mapping | None):
        raise InputError("trainer must be a mapping of the Trainer's arguments, such as max_steps.")
    settings: dict[str, Any] = _DEFAULTS | {
        k: v for k, v in (trainer_settings or {}).items() if v is not None
    }
    logs = folder.work if folder else None
    settings["logger"] = as_loggers(settings.get("logger", logger), logs) or False
    own = [*_as_callbacks(callbacks), *_as_callbacks(settings.get("callbacks"))]
    settings["callbacks"] = [*own, Curves(), *[Progress()] * bool(shown["progress"])]
    if folder is not None:
        settings["callbacks"] += [ResumePoint(folder.resume_point), SaveRun(folder, config)]
        settings = {"default_root_dir": folder.path, "plugins": [AtomicCheckpointIO()]} | settings
    module = EstimationModule(specification.choice, cache_dir=cache_dir, **vars(options))
    with quiet_trainer(**settings) as trainer, folder.locked() if folder else nullcontext():
        require_supported(trainer)
        module.specification, checkpoint = specification, None
        if folder is not None:
            folder.require_free()
            claim(folder, specification, config)
            module.shard, checkpoint = folder.shard, _resume(module, folder)
            for saver in trainer.checkpoint_callbacks:  # not among the work, which is moved
                if isinstance(saver, ModelCheckpoint) and saver.dirpath is None:
                    saver.dirpath = str(Path(trainer.default_root_dir, "checkpoints"))
        data: Any = specification.data
        if not isinstance(data, lightning.LightningDataModule):
            data = repeat(specification.first_stage.problem)
        trainer.fit(module, data, ckpt_path=checkpoint, weights_only=True)
    if module.course is None:
        raise InputError("The Trainer took no step. Raise its max_steps or max_epochs.")
    return module.result


def _as_callbacks(choice: Any) -> list[lightning.Callback]:
    callbacks = list(choice) if isinstance(choice, list | tuple) else [choice] * bool(choice)
    if not all(isinstance(callback, lightning.Callback) for callback in callbacks):
        raise InputError(f"callbacks must be a list of Lightning callbacks, not {choice!r}.")
    return callbacks


def _resume(module: EstimationModule, folder: RunFolder) -> Path | None:
    """Give the module any stages that shards have trained, and return the latest checkpoint."""
    finished = saved_stages(folder)
    module.saved = {"finished": finished}
    earlier_release = folder.stage_file(len(finished)).with_suffix(".ckpt")
    return next(filter(readable, (folder.resume_point, earlier_release)), None)
