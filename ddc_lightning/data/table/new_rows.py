"""Read new rows as a study's file was read, to predict at them."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ddc_lightning.data.files import header_key
from ddc_lightning.data.table.arranging import arranged
from ddc_lightning.data.table.loading import Loader
from ddc_lightning.data.table.long import CHOICE_SET, LongFormat, Periods
from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.shape import ELAPSED, ENDED, Shape
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression

_ALONG_A_UNIT = ("lag", "lead", "cumsum", "row_number", "unit_mean")
_EACH_ROW, _ALL_ALIKE = Expression("data.unit", "row_number()"), Expression("data.time", "1")


def new_rows(settings: Mapping[str, Any], frame: pd.DataFrame, used: Iterable[Expression]) -> Rows:
    """Return what the `used` expressions need. `settings` is `TableSource.source_settings`.

    `keep` does not apply, and units and times may be absent unless an expression needs them.
    The index holds each row's position in `frame`: for a long file, that of a period's first row.
    A row of a wide file gives several with one position.
    """
    shape, used = Shape(**settings["shape"]), list(used)
    shape.options = replace(shape.options, names=None)
    keys = {header_key(str(name)) for name in (*frame.columns, *frame.index.names)}
    long = LongFormat(**settings["long"]) if settings["long"] else None
    if long:
        shape.alternative = Expression("data.action", settings["alternative"])
    needed = _behind_own_values(long, used) if long else used
    _fit_to_columns(shape, keys, needed)
    labels = {name: dict(map(tuple, pairs)) for name, pairs in settings["value_labels"].items()}
    loader = Loader(shape, needed, shape.alternative.names if shape.alternative else ())
    columns = loader.read(frame, labels)
    columns.index -= 1
    rows = arranged(columns, loader)
    if len(rows.frame) < len(columns) and not shape.duration:
        raise InputError("Some new rows lack their unit or their time. Fill these in.")
    if long and shape.alternative:
        periods = Periods(rows, shape.alternative, long.actions)
        return periods.collapsed(long, used, None, shape.period)
    return rows


def _behind_own_values(long: LongFormat, used: list[Expression]) -> list[Expression]:
    owner = {each: name for name in long.columns for each in long.own_values[name].values()}
    names = dict.fromkeys(owner[each.text] for each in used if each.text in owner)
    own = [Expression(name, long.columns[name], or_column=True) for name in names]
    return own + [each for each in used if each.text not in (*owner, CHOICE_SET)]


def _fit_to_columns(shape: Shape, keys: set[str], used: list[Expression]) -> None:
    """Drop the parts of `shape` that the new rows do not need, or have no columns for."""

    def given(name: str) -> bool:
        return header_key(name) in keys

    def computable(expression: Expression) -> bool:
        return given(expression.text) or all(map(given, expression.names))

    shape.keep = None
    if any(map(given, shape.wide)):
        shape.wide = []
    if shape.duration and not all(given(name) for name in shape.duration.names):
        shape.duration, shape.censored, shape.time = None, None, []
    keys |= {header_key(name) for name in (*shape.wide, shape.suffix) if shape.wide}
    if shape.duration:
        keys |= {ELAPSED, ENDED}
    for name, expression in list(shape.derived.items()):
        if given(name) and (not computable(expression) or _looks_along([expression])):
            del shape.derived[name]
        elif computable(expression):
            keys.add(header_key(name))
    placed = all(map(computable, [*shape.unit, *shape.time]))
    if not placed or not (shape.wide or shape.duration or (shape.unit and shape.time)):
        if _looks_along([*used, *(shape.derived[name] for name in shape.behind(used))]):
            if not placed:
                return  # reading names the column that is absent
            raise InputError("The new rows need their units and times, as in the study's file.")
        if shape.alternative is None:
            shape.unit, shape.time = [_EACH_ROW], [_ALL_ALIKE]
        else:  # the keys that are there must tell the periods apart
            keys_given = list(filter(computable, [*shape.unit, *shape.time]))
            shape.unit, shape.time = keys_given or [_ALL_ALIKE], [_ALL_ALIKE]
        shape.period = None
    shape.derived = {name: shape.derived[name] for name in shape.behind([*used, *shape.keys])}


def _looks_along(expressions: Iterable[Expression]) -> bool:
    calls = [node for each in expressions for node in ast.walk(each.tree)]
    return any(isinstance(n, ast.Call) and ast.unparse(n.func) in _ALONG_A_UNIT for n in calls)
