"""A Lightning Trainer that prints nothing of its own, and leaves the process as it found it."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import signature
from typing import Any

import lightning
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ddc_lightning.errors import InputError, require_choice


def set_handler(number: int, handler: Any) -> None:
    if threading.current_thread() is threading.main_thread() and handler is not None:
        signal.signal(number, handler)


class _OwnProcess(lightning.Callback):
    """Keeps Lightning from acting on SLURM and on SIGTERM, which are the launcher's business.

    It would resume from any hpc_ckpt_* file nearby, and exit with status 0 when asked to stop.
    """

    def __init__(self) -> None:
        self._on_terminate = signal.getsignal(signal.SIGTERM)
        self._tasks = os.environ.pop("SLURM_NTASKS", None)

    def setup(self, *_: Any, **__: Any) -> None:
        if self._tasks is not None:
            os.environ["SLURM_NTASKS"] = self._tasks

    def on_train_start(self, *_: Any) -> None:
        set_handler(signal.SIGTERM, self._on_terminate)


@contextmanager
def quiet_trainer(**options: Any) -> Iterator[lightning.Trainer]:
    """Yield a CPU Trainer with no logger, checkpoints or progress bar unless `options` add them."""
    for key in options:
        require_choice("key of trainer", key, signature(lightning.Trainer).parameters)
    callbacks, plugins = options.pop("callbacks", []), options.pop("plugins", None) or []
    kinds = {
        "checkpointing": Checkpoint,
        "progress_bar": ProgressBar,
        "model_summary": ModelSummary,
    }
    defaults: dict[str, Any] = {
        "accelerator": "cpu",  # "auto" may pick Apple's MPS, which has no float64
        "devices": 1,
        "logger": False,
        **{f"enable_{k}": any(isinstance(c, kind) for c in callbacks) for k, kind in kinds.items()},
    }
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    on_interrupt, process = signal.getsignal(signal.SIGINT), _OwnProcess()
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            options["callbacks"] = [process, *callbacks]
            options["plugins"] = [LightningEnvironment(), *plugins]  # a SLURM job is not one rank
            try:
                trainer = lightning.Trainer(**defaults | options)
            except (MisconfigurationException, TypeError, ValueError) as error:
                given = ", ".join(key for key in options if key not in ("callbacks", "plugins"))
                raise InputError(f"The Trainer refuses its settings ({given}): {error}") from None
            yield trainer
    except SystemExit as stop:
        # Lightning turns Ctrl-C into an exit and ignores the next one, which ends a notebook.
        if isinstance(stop.__context__, KeyboardInterrupt):
            set_handler(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        raise
    finally:
        process.setup()
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
