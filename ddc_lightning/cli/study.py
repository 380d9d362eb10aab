"""`study=FILE`: a user's own experiment file, from anywhere on disk."""

import os
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf.errors import OmegaConfBaseException

from ddc_lightning.cli import configs
from ddc_lightning.cli.overrides import key_of, value_of
from ddc_lightning.cli.study_text import as_text, protect_labels, read_study, require_no_code
from ddc_lightning.cli.upgrade import upgraded
from ddc_lightning.errors import InputError, require_choice


def with_study(overrides: list[str]) -> list[str]:
    """Replace `study=FILE` by a config that holds the file's content, above any experiment."""
    files = [value_of(text) for text in overrides if key_of(text) == "study"]
    others = [text for text in overrides if key_of(text) != "study"]
    if not files or files[-1] is None:
        return others
    path = Path(str(files[-1])).expanduser()
    content = read_study(path)
    is_saved = "overrides" in content  # a run's saved configuration is a study file too
    content = protect_labels(upgraded(content), resolved=is_saved)
    data = content.get("data")
    if isinstance(data, dict) and isinstance(data.get("path"), str):
        data["path"] = _beside(path, data["path"])
    try:
        _check_keys(content)
        choices = _choices(content, any(key_of(text) == "experiment" for text in others))
        defaults = [{f"override /{group}": option} for group, option in choices.items()]
        content["defaults"] = [*content.get("defaults", []), *defaults]
        require_no_code(content)
        ConfigStore.instance().store("file", content, group="study", package="_global_")
    except (InputError, OmegaConfBaseException) as error:
        reason = " ".join(str(error).split("object_type")[0].split())
        raise InputError(f"In {path}: {reason}") from None
    return [*others, "study=file"]


def _beside(study: Path, data: str) -> str:
    """A relative path starts from the study's folder."""
    return os.path.join(as_text(str(study.absolute().parent)), os.path.expanduser(data))


def _check_keys(content: dict[str, Any]) -> None:
    for key, section in content.items():
        if key == "defaults" and not isinstance(section, list):
            raise InputError("defaults must be a list.")
        if key in ("defaults", "hydra"):
            continue
        require_choice("key", key, configs.top_level_keys())
        if key not in configs.GROUPS or isinstance(section, str):
            continue
        if not isinstance(section, dict) or key == "experiment":
            raise InputError(f"{key} must name an option, or hold indented settings.")
        for name in () if "_target_" in section or key in configs.OPEN_SECTIONS else section:
            require_choice(f"key of {key}", name, configs.group_keys(key))


def _choices(content: dict[str, Any], has_experiment: bool) -> dict[str, str | None]:
    """Take out the options that the file picks, as `model: deep` does, or by a section's name."""
    choices: dict[str, str | None] = {}
    for group in configs.GROUPS:
        section = content.get(group)
        if isinstance(section, str):
            choices[group] = content.pop(group)
        elif isinstance(section, dict) and "name" in section and "_target_" not in section:
            choices[group] = str(section["name"])
        elif isinstance(section, dict) and "_target_" in section:
            choices[group] = None
    entries = [entry for entry in content.get("defaults", []) if isinstance(entry, dict)]
    given = {*choices, *(str(key).rpartition("/")[2] for entry in entries for key in entry)}
    if "data" in content and not has_experiment and not given & {"data", "experiment"}:
        choices["data"] = "table"
    return choices
