"""The callback that follows a stage step by step, for TensorBoard and the progress bar."""

from time import perf_counter
from typing import Any

import lightning

from ddc_lightning.reporting.events import EventWriter
from ddc_lightning.training.progress import Progress
from ddc_lightning.training.saved_stages import Effort

_STEPS_BETWEEN_PARAMETERS = 10


class Curves(lightning.Callback):
    """A stage's curves count its own steps. The parameters' count on from `first_step`."""

    def __init__(
        self,
        stage: str,
        effort: Effort,
        first_step: int,
        progress: Progress,
        events: EventWriter | None,
    ) -> None:
        self._stage, self._effort, self._first_step = stage, effort, first_step
        self._progress, self._events = progress, events
        self._clock = perf_counter()

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        effort, now = self._effort, perf_counter()
        effort.seconds += now - self._clock
        effort.steps += 1
        self._clock = now
        logged = {name: float(value) for name, value in trainer.callback_metrics.items()}
        total, running = len(module.numbers), int(logged["running"])
        self._progress.advance(self._stage, total - running, total, effort.steps, logged["loss"])
        if self._events is None:
            return
        self._events.scalars({f"{self._stage}/{k}": v for k, v in logged.items()}, effort.steps)
        if not running or effort.steps % _STEPS_BETWEEN_PARAMETERS == 1:
            best = module.outcome[0].argmin()
            cells = module.utility.cells(module.theta.detach()[best, None])[0]
            scalars = module.utility.layout.scalars
            values = {f"parameters/{name}": float(cells[cell]) for name, cell in scalars.items()}
            self._events.scalars(values, self._first_step + effort.steps)
