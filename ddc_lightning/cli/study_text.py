"""Read a study file as data: within limits, with its labels as typed, and with nothing to run."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from ddc_lightning.errors import InputError
from ddc_lightning.limits import require_within

# Settings that hold labels, column names or expressions, where ${…} is not an interpolation.
_TEXT_SECTIONS = ("derived", "elasticities")
_TEXT_UNDER_DATA = (
    *("unit", "time", "wide", "spells", "chosen", "keep", "columns", "weights", "read"),
    *("action", "actions", "available", "ends", "states", "utility", "parameters"),
)
_NEVER_TEXT = ("quantiles", "bins", "edges", "range", "nodes", "given", "fixed", "bounds", "start")
# The rest of Hydra's settings name classes to call, commands to run, or more files to load.
_HYDRA = {
    "run": ("dir",),
    "sweep": ("dir", "subdir"),
    "sweeper": ("params",),
    "job": ("name", "chdir", "config"),
    "launcher": None,
}
_HYDRA_SWITCHES = ("mode", "verbose", "output_subdir")
_COMMANDS = ("_target_", "setup", "teardown", "srun_args", "additional_parameters", "python")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TAG = "tag:yaml.org,2002:"
_LOOSE_SPACES = re.compile(r"(?:^|(?<=[:,\-\[{ ]))\xa0+|\xa0+(?=[#\]}]|$)", re.MULTILINE)
_DEEPEST = 30


class _Loader(yaml.SafeLoader):
    """YAML in which 1e-3 is a number, 010 is not 8, 1:30 is not 90, and a date stays text."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        seen: set[str] = set()
        for key in keys:
            if key.value in seen and key.tag != f"{_TAG}merge":
                raise yaml.MarkedYAMLError(None, None, f"duplicate key {key.value}", key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [each for each in rules if each[0][len(_TAG) :] in ("bool", "null", "merge")]
    for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_DIGITS = "[0-9]+(?:_[0-9]+)*"
_Loader.add_implicit_resolver(f"{_TAG}int", re.compile(f"[-+]?{_DIGITS}$"), "-+0123456789")
_Loader.add_implicit_resolver(
    f"{_TAG}float",
    re.compile(rf"[-+]?(?:(?:{_DIGITS}\.?[0-9_]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\.(?i:inf))$"),
    "-+0123456789.",
)
_Loader.add_constructor(f"{_TAG}int", lambda loader, node: int(loader.construct_scalar(node)))  # type: ignore[arg-type]
for _unwanted in ("binary", "set", "omap", "pairs", "timestamp"):
    _Loader.add_constructor(f"{_TAG}{_unwanted}", _Loader.construct_undefined)


def read_study(path: Path) -> dict[str, Any]:
    try:
        require_within("bytes in a study file", path.stat().st_size, str(path), "Is it the data?")
        data = path.read_bytes()
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
        content = _parsed(data.decode(encoding).rstrip("\x1a"), path)
    except InputError:
        raise
    except UnicodeError:
        raise InputError(f"The study file {path} is not Unicode. Save it as UTF-8.") from None
    except (OSError, ValueError, LookupError, RecursionError, yaml.YAMLError) as error:
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        reason = reason.replace('in "<unicode string>", ', "in ")
        raise InputError(f"The study file {path} cannot be read: {reason}.") from error
    if not isinstance(content, dict) or not content:
        raise InputError(f"The study file {path} must hold settings, such as a data: section.")
    return content


def _parsed(text: str, path: Path) -> Any:
    # Text copied from a web page has no-break spaces. One inside a word may be meant.
    loader = _Loader(_LOOSE_SPACES.sub(lambda spaces: " " * len(spaces[0]), text))
    root = loader.get_single_node()
    # Level by level, since aliases can repeat a part without end.
    level, count = [root] if root else [], 0
    for _ in range(_DEEPEST):
        parents, level = [node for node in level if not isinstance(node, yaml.ScalarNode)], []
        for node in parents:
            is_list = isinstance(node, yaml.SequenceNode)
            count += len(node.value)
            require_within("settings in a study file", count, str(path))
            level += node.value if is_list else [each for pair in node.value for each in pair]
    if level:
        raise ValueError(f"its settings are nested more than {_DEEPEST} deep")
    return root and loader.construct_document(root)


def protect_labels(content: dict[str, Any], resolved: bool) -> dict[str, Any]:
    """Keep `${…}` as text in labels and names, or everywhere if the settings are `resolved`."""
    if resolved:
        return _escaped(content, as_text)

    def once(text: str) -> str:
        return text if "\\${" in text else as_text(text)  # escaped by its author

    content = content | {
        key: _escaped(content[key], once) for key in _TEXT_SECTIONS if key in content
    }
    if isinstance(data := content.get("data"), dict):
        texts = {
            key: _escaped(data[key], once, _NEVER_TEXT) for key in _TEXT_UNDER_DATA if key in data
        }
        content["data"] = data | texts
    return content


def as_text(text: str) -> str:
    return re.sub(r"(\\*)\$\{", lambda match: f"{2 * match[1]}\\${{", text)


def _escaped(value: Any, escape: Any, but: tuple[str, ...] = (), depth: int = 0) -> Any:
    if isinstance(value, dict):
        return {
            key: each if depth == 1 and key in but else _escaped(each, escape, but, depth + 1)
            for key, each in value.items()
        }
    if isinstance(value, list):
        return [_escaped(each, escape) for each in value]
    return escape(value) if isinstance(value, str) else value


def require_no_code(content: dict[str, Any]) -> None:
    """Refuse the parts of Hydra through which a study from a stranger could run a program."""

    def refuse(key: str) -> None:
        raise InputError(
            f"{key} is not allowed in a study, which is only data. Give it on the command line."
        )

    for entry in content.get("defaults", []):
        if re.search(r"\.\.|@|\$\{", str(entry)):
            refuse(f"The entry {entry} of defaults")
    hydra = content.get("hydra") or {}
    if not isinstance(hydra, dict):
        refuse("This value of hydra")
    for key, section in hydra.items():
        if key in _HYDRA_SWITCHES:
            continue
        if key not in _HYDRA or not isinstance(section, dict):
            refuse(f"hydra.{key}")
        for name in section:
            if name in _COMMANDS or name not in (_HYDRA[key] or section):
                refuse(f"hydra.{key}.{name}")
    swept = hydra.get("sweeper", {}).get("params") or {}
    if not isinstance(swept, dict) or any(
        re.search(r"hydra|@|\.\./", str(x)) for x in swept.items()
    ):
        refuse("This value of hydra.sweeper.params")
