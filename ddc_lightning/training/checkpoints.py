"""Lightning checkpoints: by time and on a signal within a stage, and one of the estimate."""

import io
import signal
import threading
from pathlib import Path
from time import perf_counter
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from ddc_lightning.estimation.stages import Task
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.storage.atomic import atomic_path
from ddc_lightning.trainers import quiet_trainer
from ddc_lightning.training.saved_stages import Effort, recount

CHECKPOINT_FILE = "checkpoint.ckpt"
SECONDS_BETWEEN = 10.0


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()  # torch reports a full disk as a RuntimeError, and Python does not
        torch.save(checkpoint, content)
        with atomic_path(path) as temporary:
            temporary.write_bytes(content.getbuffer())


class StageCheckpoint(lightning.Callback):
    """Saves between steps, where the state is whole. A second signal does not wait for one."""

    def __init__(self, path: Path, effort: Effort) -> None:
        self._path, self._effort = path, effort
        self._signal: int | None = None
        self._saved = perf_counter()

    def state_dict(self) -> dict[str, Any]:
        return self._effort.to_tree()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        earlier = Effort.from_tree(state_dict)
        self._effort.seconds, self._effort.steps = earlier.seconds, earlier.steps
        recount(earlier.ledger)

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):  # the Trainer puts the old ones back
                signal.signal(number, self._defer)

    def _defer(self, number: int, _: Any) -> None:
        waiting, self._signal = self._signal, number
        if waiting:
            self._stop_if_signalled()

    def _stop_if_signalled(self) -> None:
        if self._signal:
            interrupt = self._signal == signal.SIGINT
            raise KeyboardInterrupt if interrupt else SystemExit(128 + self._signal)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if self._signal or perf_counter() - self._saved >= SECONDS_BETWEEN:
            trainer.save_checkpoint(self._path, weights_only=False)  # with the optimizer's state
            self._saved = perf_counter()
        self._stop_if_signalled()

    def teardown(self, *_: Any, **__: Any) -> None:
        self._stop_if_signalled()


def readable(path: Path) -> Path | None:
    """Return the path if it holds a checkpoint. Without one, the stage begins again."""
    try:
        torch.load(path, weights_only=True)
    except Exception:  # torch has no one error for a damaged file
        return None
    return path


def save_estimate(task: Task, starts: Starts, cells: Tensor, path: Path) -> None:
    """Write a checkpoint of a finished stage, which may have been trained by other processes."""
    module = task.module(starts.numbers.tolist(), starts.theta)
    module.saved_cells = cells
    module.outcome.copy_(torch.stack([starts.objective, starts.status, starts.iterations]))
    with quiet_trainer(plugins=[AtomicCheckpointIO()]) as trainer:
        trainer.strategy.connect(module)
        trainer.save_checkpoint(path, weights_only=False)
