"""The loggers that have a name."""

import time
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.reporting.events import EVENTS_FOLDER, EventWriter


class EventLogger(TensorBoardLogger):
    """Writes in the calling thread, so that a full disk is an ordinary error."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, EVENTS_FOLDER, version="", default_hp_metric=False)

    @cached_property
    def events(self) -> EventWriter:
        Path(self.log_dir).mkdir(parents=True, exist_ok=True)
        self._file = Path(self.log_dir, f"events.out.tfevents.{time.time_ns()}").open("wb")  # noqa: SIM115
        return EventWriter(self._file)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.events.scalars(metrics, step or 0)

    def save(self) -> None:
        """Every event is flushed as it is written."""

    def finalize(self, status: str) -> None:
        if vars(self).pop("events", None):
            self._file.close()
        super().finalize(status)


def as_loggers(choice: Any, folder: Path | None) -> list[Logger]:
    """A logger that is given by name writes in `folder`, or else in lightning_logs."""
    if choice is None or isinstance(choice, bool):
        choice = "tensorboard" if choice or (choice is None and folder) else "none"
    if isinstance(choice, str):
        require_choice("logger", choice, ("tensorboard", "csv", "none"))
        place = folder or Path("lightning_logs")
        if choice == "csv":
            return [CSVLogger(place, "csv")]
        return [EventLogger(place)] if choice == "tensorboard" else []
    loggers = list(choice) if isinstance(choice, list | tuple) else [choice]
    if not all(isinstance(logger, Logger) for logger in loggers):
        raise InputError(f"logger must be a name or Lightning loggers, not {choice!r}.")
    return loggers
