"""`ddc-train init FILE`: write a commented study to start from."""

import argparse
import json
import keyword
import os
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from ddc_lightning.errors import InputError
from ddc_lightning.storage.atomic import write_text

if TYPE_CHECKING:
    from ddc_lightning.data.table.guessing import Guess

_STATES_TO_START_WITH = 2
_MOST_LEVELS = 20
_LISTED_COLUMNS = 100


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="ddc-train init", description=__doc__.partition(": ")[2])
    parser.add_argument("file", help="the panel, in any format")
    parser.add_argument("settings", nargs="*", help="out=study.yaml, and data.read.KEY=VALUE")
    given = parser.parse_args(arguments)
    out, read = _settings(given.settings)
    if out.exists() or out.is_symlink():
        raise InputError(f"{out} exists already. Name another file with out=NAME.yaml.")
    from ddc_lightning.data.files import ReadOptions  # here, so that --help does not wait
    from ddc_lightning.data.table.guessing import guess

    source = Path(given.file).expanduser()
    found = guess(source, ReadOptions.from_config(read))
    out.parent.mkdir(parents=True, exist_ok=True)
    path = os.path.relpath(source.resolve(), out.resolve().parent)
    write_text(out, "\n".join(_study(found, path, read, out)) + "\n")
    print(
        f"Wrote {out}. Correct its guesses, and then run: ddc-train check {shlex.quote(str(out))}"
    )


def _settings(texts: list[str]) -> tuple[Path, dict[str, Any]]:
    out, read = Path("study.yaml"), {}
    for text in texts:
        key, sign, value = text.partition("=")
        if sign and key == "out" and value:
            out = Path(value).expanduser()
        elif sign and key.startswith("data.read."):
            is_list = key == "data.read.names"
            names = [name.strip(" '\"") for name in value.strip("[]").split(",")]
            read[key.removeprefix("data.read.")] = names if is_list else value
        else:
            raise InputError(
                f"init takes a file, out=NAME.yaml and data.read.KEY=VALUE, not {text}."
            )
    return out, read


def _study(found: "Guess", path: str, read: dict[str, Any], out: Path) -> list[str]:
    lines = [
        "# A study to start from. Each setting is a guess from the file: read and correct it.",
        f"#     ddc-train check {out.name}    shows what is read, and the model's states",
        f"#     ddc-train study={out.name}    estimates the model",
        "#",
        "# The columns:",
        *_columns(found),
        "",
        "beta: 0.95 # the discount factor; 0 gives a static logit",
        "data:",
        f"  path: {_yaml(path)}",
    ]
    if read:
        lines.append(f"  read: {json.dumps(read, ensure_ascii=False)}")
    if found.wide:
        stubs = ", ".join(map(_yaml, found.wide))
        lines.append(f"  wide: [{stubs}] # these have a column for each period")
    if found.unit or not found.wide:
        lines.append(
            f"  unit: {_yaml(found.unit or 'row_number()')} # who chooses: a column, or a list"
        )
    lines += [
        f"  time: {_yaml(found.time or 'row_number()')} # when: a column, or a list of them",
        f"  action: {_yaml(found.action)} # what was chosen: a column, or conditions",
    ]
    if found.chosen:
        lines.append(
            f"  chosen: {_yaml(found.chosen)} # each row is an alternative, and this marks one"
        )
    lines += [
        "  # keep: size > 0 # a condition that selects rows",
        "  # ends: action == 'exit' # when nothing follows this period",
        "",
        "  # What a unit knows when it chooses. By default, a variable moves by its frequencies,",
        "  # given itself and the action. See docs/studies.md for the other laws of motion.",
        "  states:",
    ]
    names = _variable_names(found.others[:_LISTED_COLUMNS])
    frame = found.frame
    usable = [x for x in names if frame[x].dtype.kind == "f" or frame[x].nunique() <= _MOST_LEVELS]
    used = sorted(usable, key=lambda x: frame[x].isna().mean() > 0.1)[:_STATES_TO_START_WITH]
    for column in usable:
        start = "    " if column in used else "    # "
        lines.append(f"{start}{_yaml(names[column])}: {_state(found, column, names[column])}")
    return [*lines, "", *_utility(found, {column: names[column] for column in used})]


def _columns(found: "Guess") -> list[str]:
    texts = {}
    for name in list(found.frame)[:_LISTED_COLUMNS]:
        values = found.frame[name].dropna()
        if values.dtype.kind == "O":
            span = ", ".join(label[:20] for label in values.cat.categories[:5])
        else:
            ends = [_spelled(end) for end in (values.min(), values.max())]
            span = " to ".join(ends)
        blank = found.frame[name].isna().mean()
        texts[name] = f"{values.nunique():,} values: {span}" + f"; {blank:.1%} blank" * bool(blank)
    texts |= {name: f"cannot be read, as it {why}" for name, why in found.unreadable.items()}
    lines = (f"#     {name}: {text}" for name, text in texts.items())
    return ["".join(each if each.isprintable() else " " for each in line) for line in lines]


def _variable_names(columns: list[str]) -> dict[str, str]:
    from ddc_lightning.data.table.spec import parse_states

    names: dict[str, str] = {}
    for column in columns:
        name = re.sub(r"\W+", "_", column).strip("_")[:40]
        try:
            parse_states([name])
        except InputError:
            name = f"x_{name}"
        while name in names.values() or keyword.iskeyword(name):
            name += "_"
        names[column] = name
    return names


def _state(found: "Guess", column: str, name: str) -> str:
    settings = [] if name == column else [f"column: {_yaml(column)}"]
    if found.frame[column].nunique() > _MOST_LEVELS:
        settings.append("quantiles: 5")
    if found.chosen and found.varies_within(column, [found.unit, found.time]):
        settings.append("given: []")
    elif not found.varies_within(column, [found.unit]):
        return f"{{{', '.join([*settings, f'rule: {_yaml(name)}'])}}} # it never changes"
    return f"{{{', '.join(settings)}}}"


def _utility(found: "Guess", states: dict[str, str]) -> list[str]:
    actions = [] if found.action is None else sorted(found.frame[found.action].dropna().unique())
    labels = [_spelled(action) for action in actions]
    own = [
        name
        for column, name in states.items()
        if found.chosen and found.varies_within(column, [found.unit, found.time])
    ]
    formula = " + ".join(["1", *(name for name in states.values() if name not in own)])
    lines = [
        "  # The terms add up. Only differences matter, so the first action has no constant.",
        "  # For a flexible function, write network: [variable, …] in place of a formula.",
        "  utility:",
    ]
    terms = _variable_names([f"choose {label}" for label in labels[1:]]).values()
    for term, label in zip(terms, labels[1:], strict=True):
        lines.append(f"    {term}: {{actions: [{_yaml(label)}], formula: {_yaml(formula)}}}")
    return lines + [f"    {_yaml(name)}: {{formula: {_yaml(f'0 + {name}')}}}" for name in own]


def _spelled(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def _yaml(text: str | None) -> str:
    if text is not None and re.fullmatch(r"[^\W\d][\w./() +-]*(?<! )", text):
        return text if yaml.safe_load(text) == text else f'"{text}"'
    return json.dumps(text, ensure_ascii=False)
