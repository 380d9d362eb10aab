"""The configuration files that come with the package."""

from pathlib import Path
from typing import Any

import yaml

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package, and a checkout has them beside it.
CONF = next(path for path in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if path.is_dir())
GROUPS = (
    "data",
    "model",
    "activation",
    "shocks",
    "optimizer",
    "estimator",
    "trainer",
    "logger",
    "callbacks",
    "experiment",
)
# Any key may be set in these sections, with or without Hydra's + before it.
OPEN_SECTIONS = ("trainer", "logger", "callbacks", "derived")
# So may the settings of an entry of a study, such as data.utility.NAME.fixed.
OPEN_ENTRIES = ("data.utility", "data.states", "data.parameters")


def read(name: str) -> dict[str, Any]:
    return yaml.safe_load((CONF / f"{name}.yaml").read_text("utf-8"))


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def top_level_keys() -> list[str]:
    return [*GROUPS, *(key for key in read("train") if key not in ("defaults", "hydra"))]


def group_keys(group: str) -> list[str]:
    """Return every key that some option of the group has."""
    keys = {key for option in options(group) for key in read(f"{group}/{option}")}
    return sorted(keys - {"defaults"})
