"""The callback that gives the loggers each stage's curves, and the parameters along the way."""

from typing import Any

import lightning

from ddc_lightning.inference.recovery import recovery

_STEPS_BETWEEN_PARAMETERS = 10


class Curves(lightning.Callback):
    """A stage's curves count its own steps, and the others those of the whole fit."""

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        stage, layout, logged = module.stage, module.utility.layout, trainer.callback_metrics
        names = ("loss", "gradient_norm", "running")
        log(trainer, {f"{stage.title}/{k}": float(logged[k]) for k in names}, stage.effort.steps)
        if not logged["running"] or stage.effort.steps % _STEPS_BETWEEN_PARAMETERS == 1:
            cells = module.utility.cells(module.theta.detach()[module.outcome[0].argmin(), None])[0]
            log(trainer, {f"parameters/{k}": float(cells[at]) for k, at in layout.scalars.items()})
        if not logged["running"] and (truth := module.specification.first_stage.truth):
            scores = recovery(stage.model.problem, layout, module.cells(), truth)
            log(trainer, {f"recovery/{f}/{k}": v for f in scores for k, v in scores[f].items()})

    def on_fit_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if (result := module.result) is not None:
            total = float(module.specification.first_stage.problem.fit_counts.sum())
            log(trainer, {"fit/mean_log_likelihood": result.log_likelihood / total})


def log(trainer: lightning.Trainer, values: dict[str, float], step: int | None = None) -> None:
    for logger in trainer.loggers if values else ():
        logger.log_metrics(values, trainer.global_step if step is None else step)
