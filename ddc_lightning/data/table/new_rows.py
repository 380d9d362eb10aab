"""Read new rows as a study's file was read, to predict at them."""

import ast
import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ddc_lightning.data.files import header_key
from ddc_lightning.data.table.arranging import arranged
from ddc_lightning.data.table.loading import Loader
from ddc_lightning.data.table.long import CHOICE_SET, LongFormat, Periods
from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.shape import Shape
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression

_ALONG_A_UNIT = ("lag", "lead", "cumsum", "row_number", "unit_mean")
_EACH_ALONE = ([Expression("data.unit", "row_number()")], [Expression("data.time", "1")])


def new_rows(settings: Mapping[str, Any], frame: pd.DataFrame, used: Iterable[Expression]) -> Rows:
    """Return what the `used` expressions need. `settings` is `TableSource.source_settings`.

    `keep` does not apply, and units and times may be absent unless an expression needs them.
    The index holds each row's position in `frame`: for a long file, that of a period's first row.
    A row of a wide file gives several with one position.
    """
    shape, used = Shape(**settings["shape"]), list(used)
    shape.options = replace(shape.options, names=None)
    keys = {header_key(str(name)) for name in (*frame.columns, *frame.index.names)}
    long = settings["long"] and LongFormat(**settings["long"])
    alternative = long and Expression("data.action", f"`{settings['alternative'].strip('`')}`")
    if long and header_key(alternative.names[0]) not in keys:
        raise InputError(
            f"The new rows need the column '{alternative.names[0]}', with a row for each "
            "alternative, as in the study's file."
        )
    needed = _behind_own_values(long, used) if long else used
    shape.alternative = alternative or None
    _fit_to_columns(shape, keys, needed, bool(long))
    labels = {name: dict(map(tuple, pairs)) for name, pairs in settings["value_labels"].items()}
    loader = Loader(shape, needed, alternative.names if long else ())
    columns = loader.read(frame, labels)
    columns.index -= 1
    rows = arranged(columns, loader)
    if len(rows.frame) < len(columns) and not shape.duration:
        raise InputError("Some new rows lack their unit or their time. Fill these in.")
    if long:
        return Periods(rows, alternative, long.actions).collapsed(long, used, None, shape.period)
    return rows


def _behind_own_values(long: LongFormat, used: list[Expression]) -> list[Expression]:
    owner = {each: name for name in long.columns for each in long.own_values[name].values()}
    names = dict.fromkeys(owner[each.text] for each in used if each.text in owner)
    own = [Expression(name, long.columns[name], or_column=True) for name in names]
    return own + [each for each in used if each.text not in (*owner, CHOICE_SET)]


def _fit_to_columns(shape: Shape, keys: set[str], used: list[Expression], is_long: bool) -> None:
    """Drop the parts of `shape` that the new rows do not need, or have no columns for."""

    def given(name: str) -> bool:
        return header_key(name) in keys

    def computable(expression: Expression, own: str | None = None) -> bool:
        return given(expression.text) or all(
            given(name) or (name != own and name in derived and computable(derived[name], name))
            for name in expression.names
        )

    shape.keep = None
    if any(map(given, shape.wide)):
        shape.wide = []
    if shape.duration and not all(given(name) for name in shape.duration.names):
        shape.duration, shape.censored, shape.time = None, None, []
    keys |= {header_key(name) for name in (*shape.wide, shape.suffix) if shape.wide}
    derived = shape.derived
    shape.derived = {
        name: each
        for name, each in derived.items()
        if not given(name) or (computable(each, name) and not _looks_along([each]))
    }
    placed = all(map(computable, [*shape.unit, *shape.time]))
    if not placed or not (shape.wide or shape.duration or (shape.unit and shape.time)):
        behind = [shape.derived[name] for name in shape.behind(used)]
        if is_long or _looks_along([*used, *behind]):
            if not placed:
                return  # reading names the column that is absent
            raise InputError("The new rows need their units and times, as in the study's file.")
        shape.unit, shape.time, shape.period = *copy.deepcopy(_EACH_ALONE), None
    shape.derived = {name: shape.derived[name] for name in shape.behind([*used, *shape.keys])}


def _looks_along(expressions: Iterable[Expression]) -> bool:
    calls = [node for each in expressions for node in ast.walk(each.tree)]
    return any(isinstance(n, ast.Call) and ast.unparse(n.func) in _ALONG_A_UNIT for n in calls)
