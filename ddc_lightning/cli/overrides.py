"""The key=value arguments: checked, quoted where they are paths, and expanded into jobs."""

import itertools
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from ddc_lightning.cli.configs import top_level_keys
from ddc_lightning.errors import InputError, unknown

TOOLS = ("check", "init", "compare")  # each is a module here, with a function `main`
COMMANDS = ("counterfactual", "simulate", *TOOLS)
_PATHS = ("study", "resume", "cache_dir", "data.path", "data.export")
FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


def quoted(text: str | Path) -> str:
    return QuotedString(str(text), Quote.single).with_quotes()


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def value_of(override: str) -> Any:
    value = _parse(override).value()
    return value.text if isinstance(value, QuotedString) else value


def for_hydra(override: str) -> bool:
    return key_of(override).startswith(("hydra.", "hydra/"))


def _parse(override: str) -> Override:
    hydra = GlobalHydra.instance()
    loader = hydra.config_loader() if hydra.is_initialized() else None
    return OverridesParser.create(loader).parse_overrides([override])[0]


def checked(argument: str, sweep: bool) -> str:
    """Return the argument as Hydra can read it. A path may hold any character."""
    key, equals, text = argument.partition("=")
    if not text and (equals or key in top_level_keys()):
        raise InputError(f"{key} has no value. Write {key}=VALUE, with no spaces around the =.")
    if not equals and not argument.startswith("~"):
        if argument.endswith((".yaml", ".yml")):
            raise InputError(f"To run a study file, write study={argument}.")
        raise InputError(f"{unknown('command', argument, COMMANDS)} A setting is key=value.")
    is_path = key in (*_PATHS, *FOLDER_KEYS) and text != "null" and text[0] not in "'\""
    if is_path and not (sweep and "," in text):
        return f"{key}={quoted(Path(text).expanduser())}"
    try:
        _parse(argument)
    except HydraException:
        if is_path:
            return f"{key}={','.join(map(quoted, text.split(',')))}"
        raise InputError(
            f"The setting {argument} cannot be read. Close its brackets, or quote text that has "
            f'special characters, as in "{key}={quoted(text)}".'
        ) from None
    return argument


def expand(overrides: list[str]) -> list[list[str]]:
    """Return each job's overrides: every combination of the listed values."""
    choices = {}
    for text in overrides:
        override = _parse(text)
        key, values = override.get_key_element(), [text]
        if override.is_sweep_override():
            if not override.is_discrete_sweep() or for_hydra(text):
                raise InputError(f"{text} cannot be swept. List values of a job's own settings.")
            values = [f"{key}={value}" for value in override.sweep_string_iterator()]
            if not values:
                raise InputError(f"{text} gives no values to sweep over.")
        choices[key_of(text)] = values
    return [list(job) for job in itertools.product(*choices.values())]
