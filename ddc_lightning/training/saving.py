"""The callback that writes a run's folder at the end of the fit."""

import json
from time import perf_counter
from typing import Any

import lightning

from ddc_lightning.reporting.events import Trial, flat_settings, record_metrics, write_hparams
from ddc_lightning.reporting.folder import RunFolder
from ddc_lightning.reporting.mixture_outputs import mixture_json, type_folder, write_mixture
from ddc_lightning.reporting.outputs import write_result
from ddc_lightning.reporting.record import to_json
from ddc_lightning.results.result import Result
from ddc_lightning.storage.archive import fingerprint, save_archive
from ddc_lightning.training.loggers import EventLogger
from ddc_lightning.training.module import last_starts

CHECKPOINT_FILE = "checkpoint.ckpt"


class SaveRun(lightning.Callback):
    def __init__(self, folder: RunFolder, config: dict[str, Any]) -> None:
        self._folder, self._config = folder, config

    def on_fit_end(self, trainer: lightning.Trainer, module: Any) -> None:
        folder, result = self._folder, module.result
        if result is None:  # a shard has only its share of the opening stage
            for stage in module.course.finished if module.course else ():
                save_archive(folder.stage_file(0), "stage", stage)
            return
        module.announce("Writing the results")
        began = folder.began - module.course.earlier_seconds
        result.timings["total"] = perf_counter() - began
        record: Any = to_json if isinstance(result, Result) else mixture_json
        if isinstance(result, Result):
            images, parts = write_result(result, folder.work, self._config), {folder.work: result}
        else:
            images = write_mixture(result, folder.work, self._config)
            parts = {type_folder(folder.work, k): part for k, part in enumerate(result.types)}
        for place, part in parts.items():
            module.hold(last_starts(part), part.cells)
            trainer.save_checkpoint(place / CHECKPOINT_FILE, weights_only=False)
        result.timings["total"] = perf_counter() - began
        for logger in trainer.loggers:
            if isinstance(logger, EventLogger):
                for name, png in images.items():
                    logger.events.image(f"functions/{name}", png)
                settings = flat_settings(self._config | {"simulated": result.simulated})
                metrics = record_metrics(json.loads(record(result)))
                write_hparams([Trial(folder.path, folder.work, settings, metrics)])
            logger.finalize("success")  # Windows cannot move an open file
        choices = fingerprint(module.specification.first_stage.problem.fit_counts)
        folder.publish(record(result, choices_fingerprint=choices, files=folder.outputs()))
