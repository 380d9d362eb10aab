"""Read the command line, and end with one message and a status whatever goes wrong."""

import argparse
import os
import shlex
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import NoReturn

import hydra

from ddc_lightning import __version__
from ddc_lightning.cli.commands import run_command
from ddc_lightning.cli.composition import compose, for_composing
from ddc_lightning.cli.configs import CONF
from ddc_lightning.cli.failures import FAILED, INTERRUPTED, TERMINATED, explain
from ddc_lightning.cli.help import help_text
from ddc_lightning.cli.launch import call_hydra, execute
from ddc_lightning.cli.overrides import COMMANDS, TOOLS, checked, expand, quoted
from ddc_lightning.cli.plan import make_plan
from ddc_lightning.cli.startup import tune_process
from ddc_lightning.errors import InputError, unknown

# Hydra answers these itself, and runs nothing.
_QUESTIONS = ("--cfg", "-c", "--info", "-i", "--hydra-help", "--shell-completion", "-sc")
_FLAGS = ("--multirun", "--help", "--version", "--config-dir", "--cfg", "--info", "--hydra-help")


def main() -> None:
    tune_process()
    try:
        with _exit_on_sigterm():
            status = _dispatch(sys.argv[1:])
    except KeyboardInterrupt:
        status = INTERRUPTED
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = FAILED
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        sys.exit(f"Error: {message}")
    if status:
        sys.exit(status)


def _dispatch(arguments: list[str]) -> int:
    program = f"python {sys.argv[0]}" if sys.argv[0].endswith("train.py") else "ddc-train"
    if arguments and arguments[0] in TOOLS:
        import_module(f"ddc_lightning.cli.{arguments[0]}").main(arguments[1:])
    elif arguments and arguments[0] in COMMANDS:
        run_command(arguments[0], arguments[1:])
    elif {"--help", "-h"} & set(arguments):
        print(help_text(program), end="")
    elif "--version" in arguments:
        print(f"ddc-lightning {__version__}")
    elif any(argument.partition("=")[0] in _QUESTIONS for argument in arguments):
        _ask_hydra(arguments)
    else:
        return _run(arguments, program)
    return 0


def _ask_hydra(arguments: list[str]) -> None:
    settings = [text for text in arguments if "=" in text and not text.startswith("-")]
    flags = [text for text in arguments if text not in settings]
    if not {"--shell-completion", "-sc"} & set(flags):
        settings = [checked(text, sweep=False) for text in settings]
        if not {"--config-dir", "-cd"} & set(flags):
            with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
                compose(expand(settings)[0])  # for our messages about mistakes
    call_hydra(lambda config: None, [*for_composing(settings), *flags])


def _run(arguments: list[str], program: str) -> int:
    began = perf_counter()
    overrides, sweep = _parse(arguments)
    with hydra.initialize_config_dir(str(CONF), "train", version_base="1.3"):
        plan = make_plan(overrides, sweep)
    try:
        return execute(plan, began)
    except (KeyboardInterrupt, SystemExit):
        command = f"{program} resume={shlex.quote(str(plan.root))}"
        print(f"\nStopped. To go on, run: {command}", file=sys.stderr)
        raise


def _parse(arguments: list[str]) -> tuple[list[str], bool]:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, usage=argparse.SUPPRESS)
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--config-dir", "-cd")
    flags, settings = parser.parse_known_args(arguments)
    for text in settings:
        if text.startswith("-"):
            raise InputError(f"{unknown('flag', text, _FLAGS)} A setting is key=value.")
    overrides = [checked(text, flags.multirun) for text in settings]
    if flags.config_dir:
        if not Path(flags.config_dir).is_dir():
            raise InputError(f"--config-dir {flags.config_dir} is not a folder. Check the path.")
        place = quoted(f"file://{Path(flags.config_dir).absolute()}")
        overrides.append(f"hydra.searchpath=[{place}]")
    return overrides, flags.multirun


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    def stop(*_: object) -> NoReturn:
        raise SystemExit(TERMINATED)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
