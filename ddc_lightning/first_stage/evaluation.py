"""Evaluate the tree of an expression with NumPy, in floating point.

A value is an array of floats or of dates, or a `pd.Categorical` of labels. A constant number stays
a scalar. A comparison with a missing value is missing, and a misspelt label is an error.
"""

import ast
import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.first_stage.levels import as_number, find_level, is_numeric, numbers_behind

Value = Any
Functions = Mapping[str, Callable[..., Any]]
DateReader = Callable[[str, np.ndarray], np.datetime64]  # a text, and the dates that it meets

SYNTAX = "Compare with ==, write powers with ^ or **, and put labels in quotes."
_OF_NUMBERS: Functions = {
    "abs": lambda x: np.abs(x),
    "ceil": lambda x: np.ceil(x),
    "exp": lambda x: np.exp(x),
    "floor": lambda x: np.floor(x),
    "log": lambda x: np.log(x),
    "log1p": lambda x: np.log1p(x),
    "round": lambda x: np.sign(x) * np.floor(np.abs(x) + 0.5) + 0.0,
    "sqrt": lambda x: np.sqrt(x),
    "min": lambda x, y: np.minimum(x, y),
    "max": lambda x, y: np.maximum(x, y),
}
FUNCTIONS: Functions = {
    **_OF_NUMBERS,
    "missing": lambda x: pd.isna(x),
    "where": lambda condition, x, y: _where(condition, x, y),
    "offers": lambda choice_set, action: _offers(choice_set, action),
}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: lambda x, y: _unless_missing(np.power(x, y), x, y),  # NumPy's NaN ** 0 is 1
}
_COMPARISONS: dict[type, Any] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


def is_labels(values: Value) -> bool:
    return isinstance(values, pd.Categorical)


def labels_from(codes: np.ndarray, labels: Any) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object), validate=False)


class Evaluator:
    """`functions` take and return Series. A `complete` frame holds every level of its columns."""

    def __init__(
        self, frame: pd.DataFrame, functions: Functions, complete: bool, dates: DateReader | None
    ) -> None:
        self.frame, self.functions, self.complete = frame, functions, complete
        self.read_date = dates or (lambda text, _: np.datetime64(text, "us"))
        self._columns: dict[str, Value] = {}

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Name(name):
                if name not in self._columns:
                    self._columns[name] = _plain(self.frame[name])
                return self._columns[name]
            case ast.Constant(str() as label):
                return labels_from(np.zeros(len(self.frame), np.int8), [label])
            case ast.Constant(int() | float() as number):
                return _plain(as_number(number))
            case ast.Call(ast.Name(name), arguments, []):
                return _plain(self._call(name, arguments))
            case ast.UnaryOp(ast.Not(), operand):
                return 1 - _flag(self._number(operand))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._number(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return _plain(_ARITHMETIC[type(operator)](self._number(left), self._number(right)))
            case ast.BoolOp(operator, operands):
                return _combine(map(self._number, operands), isinstance(operator, ast.Or))
            case ast.Compare(first, operators, others):
                links = zip(operators, pairwise([first, *others]), strict=True)
                values = {id(side): self._operand(side) for side in (first, *others)}
                tests = (self._compare(op, *pair, values) for op, pair in links)
                return _combine(tests, either=False)
        raise InputError(f"'{ast.unparse(node)[:200]}' is not supported. {SYNTAX}")

    def series(self, values: Value) -> pd.Series:
        if not is_labels(values):
            values = np.array(np.broadcast_to(values, len(self.frame)))
        return pd.Series(values, self.frame.index, copy=False)

    @staticmethod
    def unlabelled(values: Value) -> Value:
        """Return the numbers of labelled numbers, and anything else as it is."""
        numbers = numbers_behind(values.categories) if is_labels(values) else None
        return values if numbers is None else np.append(numbers, np.nan)[values.codes]

    def _number(self, node: ast.expr) -> Value:
        values = self.unlabelled(self.value(node))
        if _kind(values) != "f":
            raise InputError(f"{ast.unparse(node)} is not a number. Compare it with == or in.")
        return values

    def _call(self, name: str, arguments: list[ast.expr]) -> Value:
        known = {**FUNCTIONS, **self.functions}
        if "." in name and name not in known:
            raise InputError(f"A method such as {name}() is not supported. Use a function.")
        require_choice("function", name, known)
        signature = inspect.signature(known[name])
        try:
            signature.bind(*arguments)
        except TypeError:
            raise InputError(f"Write {name}({', '.join(signature.parameters)}).") from None
        values = [self.value(argument) for argument in arguments]
        if name in self.functions:
            return known[name](*map(self.series, values))
        if name in _OF_NUMBERS:
            values = [self.unlabelled(each) for each in values]
            if any(map(is_labels, values)):
                raise InputError(f"It mixes numbers and text: {name}() takes numbers.")
        return known[name](*values)

    def _operand(self, node: ast.expr) -> Value:
        return None if isinstance(node, ast.List | ast.Tuple) else self.value(node)

    def _compare(
        self, operator: ast.cmpop, left: ast.expr, right: ast.expr, values: dict[int, Value]
    ) -> Value:
        x, y = values[id(left)], values[id(right)]
        listed = isinstance(right, ast.List | ast.Tuple) and isinstance(
            operator, ast.In | ast.NotIn
        )
        if x is None or not (listed or (y is not None and type(operator) in _COMPARISONS)):
            raise InputError("Compare with ==, or with a list, as in: size in [1, 2].")
        if isinstance(right, ast.List | ast.Tuple):
            tests = (self._test(ast.Eq, left, x, each, self.value(each)) for each in right.elts)
            found = _combine(tests, either=True)
            return found if isinstance(operator, ast.In) else 1 - found
        return self._test(type(operator), left, x, right, y)

    def _test(self, operator: type, left: ast.expr, x: Value, right: ast.expr, y: Value) -> Value:
        equality = operator in (ast.Eq, ast.NotEq)
        if isinstance(right, ast.Constant):
            x, y = self._matched(left, x, right.value, y, equality)
        elif isinstance(left, ast.Constant):
            y, x = self._matched(right, y, left.value, x, equality)
        if equality and is_labels(x) and is_labels(y):
            x, y = (np.where(codes < 0, np.nan, codes) for codes in _shared_codes(x, y)[:2])
        x, y = self.unlabelled(x), self.unlabelled(y)
        if _kind(x) != _kind(y) or is_labels(x):
            raise InputError(
                f"{ast.unparse(left)} and {ast.unparse(right)} cannot be compared in this way. "
                "Labels have no order, and a date is written '2020-12-31'."
            )
        return _unless_missing(_COMPARISONS[operator](x, y), x, y)

    def _matched(
        self, node: ast.expr, values: Value, constant: Any, plain: Value, equality: bool
    ) -> tuple[Value, Value]:
        """Return `values` and `constant` on one scale. Refuse a constant that cannot occur."""
        if _kind(values) == "M":
            return values, self.read_date(constant, values) if is_labels(plain) else plain
        kind, number = f"value of {ast.unparse(node)}", as_number(constant)
        is_variable = self.complete and isinstance(node, ast.Name)
        if not is_labels(values):
            if not equality or (number is not None and not is_variable):
                return values, _plain(number) if equality else plain
            if number is None or not (values == number).any():
                find_level(kind, constant, pd.unique(np.ravel(values[~np.isnan(values)])))
            return values, _plain(number)
        labels = list(values.categories)
        behind = numbers_behind(labels)
        if behind is not None and not is_labels(plain) and not (equality and is_variable):
            return values, plain
        if equality:
            codes = np.where(values.codes < 0, np.nan, values.codes)
            return codes, _plain(find_level(kind, constant, labels))
        return values, plain if behind is None else behind[find_level(kind, constant, labels)]


def _plain(values: Any) -> Value:
    """Return a column or a result as a `Value`. What is not finite is missing."""
    if isinstance(values, pd.Series):
        if is_labels(values.array):
            return values.array
        if values.dtype.kind == "M":
            return values.to_numpy("datetime64[us]")
        if not is_numeric(values):
            return labels_from(*pd.factorize(values))
        values = values.to_numpy(float, na_value=np.nan)
    if is_labels(values) or _kind(np.asarray(values)) == "M":
        return values
    values = np.asarray(values, float)
    infinite = np.isinf(values)
    return np.where(infinite, np.nan, values) if infinite.any() else values


def _kind(values: Value) -> str:
    return str(values.dtype.kind)


def _unless_missing(values: Value, x: Value, y: Value) -> Value:
    return np.where(np.isnan(x) | np.isnan(y), np.nan, values)


def _flag(values: Value) -> Value:
    return np.abs(np.sign(values))


def _combine(conditions: Iterable[Value], either: bool) -> Value:
    """Join conditions. One that is missing matters only if the others do not settle the answer."""
    decisive = float(either)

    def join(x: Value, y: Value) -> Value:
        return np.where((x == decisive) | (y == decisive), decisive, np.maximum(x, y))

    flags = map(_flag, conditions)
    return reduce(join, flags, next(flags, np.float64(not either)))


def _shared_codes(x: pd.Categorical, y: pd.Categorical) -> tuple[np.ndarray, np.ndarray, list[Any]]:
    labels = list(dict.fromkeys([*x.categories, *y.categories]))
    places = pd.Index(labels, dtype=object).get_indexer(y.categories)
    return x.codes, np.append(places, -1)[y.codes], labels


def _where(condition: Value, x: Value, y: Value) -> Value:
    condition = Evaluator.unlabelled(condition)
    if is_labels(x) != is_labels(y):
        x, y = Evaluator.unlabelled(x), Evaluator.unlabelled(y)
    if _kind(condition) != "f" or _kind(x) != _kind(y):
        raise InputError("where() takes a condition, and then two numbers or two labels.")
    if is_labels(x):
        first, second, labels = _shared_codes(x, y)
        codes = np.where(np.isnan(condition), -1, np.where(condition != 0, first, second))
        return labels_from(codes, labels)
    missing = np.datetime64("NaT", "us") if _kind(x) == "M" else np.nan
    return np.where(np.isnan(condition), missing, np.where(condition != 0, x, y))


def _offers(choice_set: Value, action: Value) -> Value:
    """Say whether a set such as 'bus+tram' holds an action."""
    if not (is_labels(choice_set) and is_labels(action)) or len(action.categories) != 1:
        raise InputError("Write offers(choice_set, 'bus').")
    holds = [action.categories[0] in str(each).split("+") for each in choice_set.categories]
    return np.append(holds, np.nan)[choice_set.codes]
