"""Find the columns that a study's expressions need, and read them."""

import ast
import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import pandas as pd

from ddc_lightning.data.files import Kind, header_key
from ddc_lightning.data.files.cells import Table, array_of, is_text
from ddc_lightning.data.files.headers import Request
from ddc_lightning.data.files.reading import Source, convert, load
from ddc_lightning.data.files.wide import Stubs, find_stubs, stacked
from ddc_lightning.data.table.shape import ELAPSED, ENDED, Shape
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression

_ORDERS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def as_column(expression: Expression) -> Expression:
    """Return the expression with its whole text taken as a column's name."""
    column = copy.copy(expression)
    column.tree, column.names, column.fault = ast.Name(column.text), [column.text], None
    return column


def looked_up(expression: Expression, columns: Collection[str]) -> Expression:
    """A column's name is looked up before it is parsed: `price-2` may be either."""
    text, keys = expression.text, {header_key(name) for name in columns}
    parses = not expression.fault and all(header_key(name) in keys for name in expression.names)
    exact = text.strip().casefold() in {name.casefold() for name in columns}
    if exact or (header_key(text) in keys and not parses):
        return as_column(expression)
    return expression


class Loader:
    """Reads `frame`. Once the header is seen, `shape` is a copy with its names looked up."""

    def __init__(self, shape: Shape, used: Iterable[Expression], labels: Iterable[str]) -> None:
        self.shape, self.used, self.labels = copy.copy(shape), list(used), list(labels)
        self.kinds: dict[str, Kind] = {}
        self.stubs: Stubs = {}
        self.value_labels: dict[str, dict[Any, str]] = {}

    def read(
        self, source: Source, known: Mapping[str, dict[Any, str]] | None = None
    ) -> pd.DataFrame:
        """`known` holds value labels for columns that come without them."""
        shape = self.shape
        hints = [name for each in self.expressions() for name in (each.text, *each.names)]
        hints += [f"{stub}{suffix}" for stub in shape.wide for suffix in range(2)]
        request = Request(hints or [""], (), self._choose, self._is_label)
        table = load(source, request, shape.options)
        if shape.wide:
            table = stacked(table, self.stubs, shape.suffix, shape.options.decimal)
        for name, labels in (known or {}).items():
            _attach(table, name, labels)
        self.value_labels = {k: v for k, v in table.value_labels.items() if k in table.values}
        table.values = {name: each for name, each in table.values.items() if name in self.kinds}
        return convert(table, self.kinds, shape.options)

    def _is_label(self, name: str) -> bool:
        return bool(self.shape.wide) or self.kinds[name] == "label"

    def expressions(self) -> list[Expression]:
        shape = self.shape
        return [*shape.keys, *filter(None, [shape.keep]), *shape.derived.values(), *self.used]

    def _choose(self, header: Sequence[str]) -> list[str]:
        shape = self.shape
        made = [ELAPSED, ENDED] if shape.duration else []
        if shape.wide:
            self.stubs = find_stubs(header, shape.wide)
            self._require_stubs(header)
            made = [*shape.wide, shape.suffix]
        self._look_up([*header, *made, *shape.derived])
        self._drop_absent_keys([*header, *made, *shape.derived])
        for expression in self.expressions():
            if expression.fault and (expression.key not in ("data.unit", "data.time")):
                if close := get_close_matches(expression.text, header, n=1):
                    raise InputError(f"{expression.fault} Did you mean the column '{close[0]}'?")
                raise expression.fault
        self.kinds = {k: v for k, v in self._kinds().items() if shape.wide or k not in made}
        spread = [name for columns in self.stubs.values() for name in columns.values()]
        return [*(name for name in self.kinds if name not in made), *spread]

    def _require_stubs(self, header: Sequence[str]) -> None:
        for stub, columns in self.stubs.items():
            if not columns:
                raise InputError(
                    f"data.wide: no column is '{stub}' followed by a period, as in {stub}1 or "
                    f"{stub}_2010. The columns are: {', '.join(header[:40])}."
                )

    def _look_up(self, columns: list[str]) -> None:
        shape = self.shape
        self.used = [looked_up(each, columns) for each in self.used]
        shape.unit = [looked_up(each, columns) for each in shape.unit]
        shape.time = [looked_up(each, columns) for each in shape.time]
        shape.derived = {name: looked_up(each, columns) for name, each in shape.derived.items()}
        for name in ("keep", "duration", "censored"):
            if (expression := getattr(shape, name)) is not None:
                setattr(shape, name, looked_up(expression, columns))

    def _drop_absent_keys(self, columns: list[str]) -> None:
        """A wide file's unit, and a spell's time, may name the numbering that we make."""
        shape, keys = self.shape, [header_key(name) for name in columns]
        for role, applies in (("unit", shape.wide), ("time", shape.duration)):
            parts = getattr(shape, role)
            is_name = applies and len(parts) == 1 and isinstance(parts[0].tree, ast.Name)
            if is_name and not get_close_matches(header_key(parts[0].text), keys, cutoff=0.8):
                setattr(shape, role, [])

    def _kinds(self) -> dict[str, Kind]:
        shape = self.shape
        kinds: dict[str, Kind] = dict.fromkeys(self._file_columns(), "auto")
        times = [shape.time[0].tree] if len(shape.time) == 1 else []
        times += [node for each in self.expressions() for node in _used_as_dates(each.tree)]
        labels = [*self.labels, *(name for each in shape.unit for name in _name_of(each.tree))]
        kinds |= {name: "label" for name in labels if name in kinds}
        return kinds | {name: "time" for node in times for name in _name_of(node) if name in kinds}

    def _file_columns(self) -> list[str]:
        """Return the names that no earlier derived column supplies."""
        shape, early = self.shape, self.shape.early
        names = [name for each in shape.keys for name in each.names if name not in early]
        steps = [(name, shape.derived[name]) for name in early]
        steps += [("", shape.keep)] if shape.keep else []
        steps += [(name, each) for name, each in shape.derived.items() if name not in early]
        known: set[str] = set()
        for derived, expression in steps:
            for name in (name for name in expression.names if name not in known):
                if name in shape.derived and name not in shape.derived[name].names:
                    raise expression.error(
                        f"'{name}' is not derived yet. data.keep comes first, and then "
                        "data.columns in their order."
                    )
                names.append(name)
            known.add(derived)
        return names + [name for each in self.used for name in each.names if name not in known]


def _name_of(node: ast.expr) -> list[str]:
    return [node.id] if isinstance(node, ast.Name) else []


def _used_as_dates(tree: ast.expr) -> Iterable[ast.expr]:
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("year" | "quarter" | "month"), [date]):
                yield date
            case ast.Compare(first, operators, others):
                sides = [first, *others]
                texts = [
                    x.value for x in sides if isinstance(x, ast.Constant) and type(x.value) is str
                ]
                dated = any(sum(map(str.isdigit, text)) >= 4 for text in texts)
                if dated and any(isinstance(each, _ORDERS) for each in operators):
                    yield from sides


def _attach(table: Table, name: str, labels: dict[Any, str]) -> None:
    if name not in table.values or name in table.value_labels:
        return
    if is_text(table.values[name]):
        numbers = {label: number for number, label in labels.items()}
        cells = [numbers.get(cell, cell) for cell in table.values[name].to_pylist()]
        if is_text(values := array_of(cells, None)):
            return
        table.values[name] = values
    table.value_labels[name] = labels
