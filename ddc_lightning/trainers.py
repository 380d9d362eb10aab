"""A Lightning Trainer that prints nothing of its own."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException


@contextmanager
def quiet_trainer(**options: Any) -> Iterator[lightning.Trainer]:
    """Yield a CPU Trainer with no logger, checkpoints or progress bar unless `options` add them."""
    defaults: dict[str, Any] = {
        "accelerator": "cpu",  # "auto" may pick Apple's MPS, which has no float64
        "devices": 1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    # A SLURM job here is not one rank of many.
    options["plugins"] = [LightningEnvironment(), *options.get("plugins", [])]
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield lightning.Trainer(**defaults | options)
    except SIGTERMException:  # Lightning would exit with status 0
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        # Lightning turns Ctrl-C into an exit and ignores the next one, which ends a notebook.
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
