"""The checkpoint that a run is resumed from, written now and then and on a signal."""

import io
import signal
from pathlib import Path
from time import perf_counter
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from ddc_lightning.storage.atomic import atomic_path
from ddc_lightning.trainers import set_handler

SECONDS_BETWEEN = 10.0


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()  # torch reports a full disk as a RuntimeError, and Python does not
        torch.save(checkpoint, content)
        with atomic_path(path) as temporary:
            temporary.write_bytes(content.getbuffer())


class ResumePoint(lightning.Callback):
    """Saves between steps, where the state is whole.

    A signal waits for the step to end and be saved, and then goes to the handler that it would have
    had. A launcher's handler may ignore it, in order to requeue the job. A second does not wait.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._saved, self._unsaved = path, perf_counter(), False
        self._handlers = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)}
        self._in_step = False
        self._waiting: signal.Signals | None = None

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        def receive(number: int, _: Any) -> None:
            first, self._waiting = not self._waiting, signal.Signals(number)
            if not (first and self._in_step):
                self._pass_on()

        for number in self._handlers:  # the Trainer puts the old ones back
            set_handler(number, receive)

    def _pass_on(self) -> None:
        number, self._waiting = self._waiting, None
        if number and callable(handler := self._handlers[number]):
            handler(number, None)
        elif number and handler != signal.SIG_IGN:
            raise SystemExit(128 + number)

    def on_before_optimizer_step(self, *_: Any) -> None:
        self._in_step = True

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        self._unsaved = True
        due = SECONDS_BETWEEN / 10 if module.course.descent.finished else SECONDS_BETWEEN
        if self._waiting or perf_counter() - self._saved >= due:
            self._save(trainer)
        self._in_step = False
        self._pass_on()

    def on_exception(self, trainer: lightning.Trainer, module: Any, error: BaseException) -> None:
        if self._unsaved and not self._in_step and not isinstance(error, Exception):
            self._save(trainer)

    def _save(self, trainer: lightning.Trainer) -> None:
        trainer.save_checkpoint(self._path, weights_only=False)  # with the state of the loops
        self._saved, self._unsaved = perf_counter(), False


def readable(path: Path) -> bool:
    try:
        torch.load(path, weights_only=True)
    except Exception:  # torch has no one error for a damaged file
        return False
    return True
