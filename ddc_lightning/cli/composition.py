"""Compose one job's configuration, and name the mistake if that fails. Nothing here needs torch."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import ConfigCompositionException, MissingConfigException
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from omegaconf.errors import MissingMandatoryValue

from ddc_lightning.cli import configs
from ddc_lightning.cli.overrides import for_hydra, key_of, value_of
from ddc_lightning.cli.study import with_study
from ddc_lightning.cli.upgrade import CONFIG_VERSION
from ddc_lightning.errors import InputError, require_choice, require_count, unknown
from ddc_lightning.limits import require_within

_EXTRAS = {"joblib": "joblib", "submitit_local": "slurm", "submitit_slurm": "slurm"}


def compose(overrides: list[str]) -> DictConfig:
    for text in overrides:
        group = text.partition("=")[0]
        if group in configs.GROUPS and not isinstance(value_of(text), str):
            raise unknown(group, text.partition("=")[2], configs.options(group))
    try:
        return hydra.compose("train", for_composing(overrides), return_hydra_config=True)
    except MissingConfigException as error:
        raise _missing_option(error) from None
    except ConfigCompositionException as error:
        _check_keys(overrides)
        reason = " ".join(str(error.__cause__ or error).split("full_key")[0].split())
        raise InputError(f"The settings cannot be put together: {reason}") from None


def for_composing(overrides: list[str]) -> list[str]:
    return [f"++{x.lstrip('+')}" if _is_open(x) else x for x in with_study(overrides)]


def _is_open(override: str) -> bool:
    path = override.partition("=")[0].lstrip("+").split(".")
    in_entry = len(path) > 3 and ".".join(path[:2]) in configs.OPEN_ENTRIES
    return in_entry or (len(path) > 1 and path[0] in configs.OPEN_SECTIONS)


def settings_of(overrides: list[str]) -> dict[str, Any]:
    """Return the settings of the one job that these overrides describe."""
    with hydra.initialize_config_dir(str(configs.CONF), "train", version_base="1.3"):
        return job_settings(compose(overrides), overrides)


def _missing_option(error: MissingConfigException) -> InputError:
    group, _, option = str(error.missing_cfg_file).rpartition("/")
    if group == "hydra/launcher" and option in _EXTRAS:
        extra = f"ddc-lightning[{_EXTRAS[option]}]"
        return InputError(f"This launcher is not installed. Run: pip install '{extra}'")
    options = GlobalHydra.instance().config_loader().get_group_options(group)
    return unknown(group, option, options) if group and options else InputError(str(error))


def _check_keys(overrides: list[str]) -> None:
    """Find the override whose key is not in the chosen options."""
    picks = [
        text
        for text in overrides
        if key_of(text) in (*configs.GROUPS, "study", "hydra/launcher", "hydra.searchpath")
    ]
    if picks == overrides:
        return
    tree: Any = OmegaConf.to_container(compose(picks))
    keys = [*configs.GROUPS, "study", *_dotted(tree)]
    for text in overrides:
        key = key_of(text)
        is_open = text.startswith("+") or _is_open(text)
        if text in picks or is_open or key in keys or for_hydra(text):
            continue
        if elsewhere := [name for name in keys if name.endswith(f".{key}") and not for_hydra(name)]:
            raise InputError(f"Unknown key '{key}'. Did you mean '{elsewhere[0]}'?")
        section, _, last = key.rpartition(".")
        if section in ("data", "estimator", "optimizer") and last in configs.group_keys(section):
            raise InputError(
                f"{key} is not a key of the chosen {section}. Leave it out, or pick one that has "
                f"it with {section}=… or experiment=…. --help lists them."
            )
        while section and section not in keys:
            section = section.rpartition(".")[0]
        siblings = [name for name in dict.fromkeys(keys) if name.rpartition(".")[0] == section]
        wrong = ".".join(key.split(".")[: len(section.split(".")) + 1 if section else 1])
        remedy = f"To add a new entry, write +{text}"
        if not siblings:
            raise InputError(f"{section} has no key '{key}'. {remedy}")
        raise InputError(f"{unknown('key', wrong, siblings)}" + f" {remedy}" * ("." in section))


def _dotted(tree: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in tree.items():
        if key != "_target_":
            yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")


def enter_job(config: DictConfig, number: int) -> None:
    """Make ${hydra:…} refer to this job, as Hydra does when it launches one."""
    with read_write(config.hydra), open_dict(config.hydra):
        config.hydra.job.num = config.hydra.job.id = number
    HydraConfig.instance().set_config(config)


def job_settings(config: DictConfig, overrides: list[str], number: int = 0) -> dict[str, Any]:
    """Return plain, checked settings that mean the same from any working folder."""
    enter_job(config, number)
    job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    try:
        settings: Any = OmegaConf.to_container(job, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} needs a value. Add {error.full_key}=VALUE.") from None
    legal = configs.top_level_keys()
    for key in settings:
        require_choice("key", key, legal)
    for key in legal:
        if key != "experiment" and key not in settings:
            raise InputError(f"{key} cannot be removed. Leave it at its default.")
        if key in configs.GROUPS and not isinstance(settings.get(key, {}), dict):
            raise unknown(key, settings[key], configs.options(key))
    for group in ("model", "activation"):
        for key in settings[group]:
            require_choice(f"key of {group}", key, configs.group_keys(group))
    for key in ("progress", "estimate_beta"):
        require_choice(f"value of {key}", settings[key], (True, False))
    _check_shards(settings)
    data = settings["data"]
    for section, key in ((settings, "cache_dir"), (data, "path"), (data, "export")):
        if section.get(key):
            section[key] = str(Path(str(section[key])).expanduser().absolute())
    del settings["resume"]
    typed = [text for text in overrides if not for_hydra(text)]
    return settings | {"overrides": typed, "format_version": CONFIG_VERSION}


def _check_shards(settings: dict[str, Any]) -> None:
    shard, shards = settings["shard"], settings["shards"]
    require_count("shards", shards)
    require_within("shards", shards)
    if shard is not None:
        require_count("shard", shard, minimum=0)
        if shard >= shards:
            raise InputError(f"shard={shard} must be below shards={shards}. They count from 0.")
