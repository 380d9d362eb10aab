"""`study=FILE`: a user's own experiment file, from anywhere on disk."""

from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from ddc_lightning.mdp.errors import InputError

_GROUPS = ("data", "model", "activation", "shocks", "optimizer", "estimator")


def with_study(arguments: list[str]) -> list[str]:
    """Replace `study=FILE` by an experiment that holds the file's content."""
    return [
        _register(Path(argument.removeprefix("study=")).expanduser())
        if argument.startswith("study=")
        else argument
        for argument in arguments
    ]


def _register(path: Path) -> str:
    try:
        content: Any = OmegaConf.to_container(OmegaConf.load(path))
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise InputError(f"The study file {path} cannot be read: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"The study file {path} must hold settings, such as a data: section.")
    # `model: deep` picks an option, as it does on the command line.
    choices = {"data": "table"} | {
        group: content.pop(group) for group in _GROUPS if isinstance(content.get(group), str)
    }
    data = content.get("data")
    if isinstance(data, dict) and data.get("path"):
        data["path"] = str(path.absolute().parent / Path(data["path"]).expanduser())
    defaults = [{f"override /{group}": option} for group, option in choices.items()]
    content["defaults"] = [*content.get("defaults", []), *defaults]
    ConfigStore.instance().store("study", content, group="experiment", package="_global_")
    return "experiment=study"
