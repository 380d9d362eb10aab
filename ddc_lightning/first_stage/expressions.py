"""Users' expressions over the columns of a table, such as `orders > 0 and region == 'north'`.

pandas evaluates one operator at a time. Given a whole expression, it would count a comparison
with a missing value or a misspelt label as false, and add two true conditions up to one.
"""

import ast
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.errors import InputError, require_choice, unknown
from ddc_lightning.first_stage.levels import as_number, find_level, is_numeric

Functions = Mapping[str, Callable[..., pd.Series]]

FUNCTIONS: Functions = {
    "abs": lambda x: x.abs(),
    "exp": lambda x: np.exp(x),
    "floor": lambda x: np.floor(x),
    "log": lambda x: np.log(x),
    "sqrt": lambda x: np.sqrt(x),
    "min": lambda x, y: np.minimum(x, y),
    "max": lambda x, y: np.maximum(x, y),
    "missing": lambda x: x.isna().astype(float),
    "where": lambda condition, x, y: _where(condition, x, y),
}
_SPECIAL = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|&&?|\|\|?|~|!(?!=)""")
_LOGIC = {"&": " and ", "|": " or ", "~": " not ", "!": " not "}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_SYNTAX = "Compare with ==, write powers with **, and put labels in quotes."


class Expression:
    """The expression `text` of the setting `key`. Conditions are 1, 0 or missing."""

    def __init__(self, key: str, text: Any) -> None:
        if not isinstance(text, str | int | float):
            raise InputError(f"{key} must be an expression, such as stock > 0, not {text!r}.")
        self.key, self.text = key, str(text)
        quoted: dict[str, str] = {}

        def translate(match: re.Match[str]) -> str:
            if match[0][0] != "`":
                return _LOGIC.get(match[0][0], match[0])
            placeholder = f"_quoted{len(quoted)}"
            quoted[placeholder] = match[0][1:-1]
            return placeholder

        try:
            source = _SPECIAL.sub(translate, self.text).replace("\n", " ").strip()
            self.tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError):
            raise self.error(
                f"This is not a valid expression. {_SYNTAX} Put a column's name in `backticks` "
                "if it has spaces or signs."
            ) from None
        nodes = list(ast.walk(self.tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        variables = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
        for node in variables:
            node.id = quoted.get(node.id, node.id)
        self.names = list(dict.fromkeys(node.id for node in variables))

    def error(self, message: str) -> InputError:
        return InputError(f"{self.key} ({self.text}): {message}")

    def require_names(self, legal: Collection[str]) -> None:
        for name in self.names:
            if name not in legal:
                raise self.error(f"{unknown('name', name, legal)} Put labels in quotes.")

    def on_rows(self, rows: pd.DataFrame, functions: Functions) -> pd.Series:
        """Evaluate on data. What cannot be computed, such as 1 / 0, is missing."""
        return self._evaluate(_Evaluator(rows, {**FUNCTIONS, **functions}, complete=False))

    def on_grid(self, grid: pd.DataFrame) -> pd.Series:
        """Evaluate on a table that holds every level of its columns."""
        return self._evaluate(_Evaluator(grid, FUNCTIONS, complete=True))

    def defined_on(self, grid: pd.DataFrame, needed: Any = True) -> pd.Series:
        values = self.on_grid(grid)
        undefined = values.isna().to_numpy() & needed
        if undefined.any():
            place = describe(grid.loc[undefined, self.names])
            raise self.error(f"It has no finite value at {place}. Guard it with where() or max().")
        return values

    def holds_on(self, grid: pd.DataFrame) -> np.ndarray:
        return self.as_condition(self.defined_on(grid))

    def as_condition(self, values: pd.Series) -> np.ndarray:
        if not is_numeric(values) or not values.dropna().isin((0, 1)).all():
            raise self.error("This must be a condition, such as stock > 0.")
        return (values == 1).to_numpy()

    def _evaluate(self, evaluator: "_Evaluator") -> pd.Series:
        self.require_names(evaluator.frame.columns)
        try:
            with np.errstate(all="ignore"):
                return evaluator.value(self.tree)
        except InputError as error:
            raise self.error(str(error)) from None
        except (TypeError, ValueError, AttributeError, OverflowError) as error:
            raise self.error(f"It mixes numbers, dates and text ({error}).") from None


def describe(rows: pd.DataFrame) -> str:
    """Spell the first row, for a message."""
    return ", ".join(f"{name}={rows[name].iloc[0]}" for name in rows) or "any state"


class _Evaluator:
    def __init__(self, frame: pd.DataFrame, functions: Functions, complete: bool) -> None:
        self.frame, self.functions, self.complete = frame, functions, complete

    def value(self, node: ast.expr) -> pd.Series:
        values = self._raw(node)
        if not is_numeric(values):
            return values if values.dtype.kind == "M" else values.astype(object)
        return values.astype(float).replace([np.inf, -np.inf], np.nan)

    def _raw(self, node: ast.expr) -> pd.Series:
        match node:
            case ast.Name(name):
                return self.frame[name]
            case ast.Constant(str() | int() | float() as constant):
                return pd.Series(constant, self.frame.index)
            case ast.Call(ast.Name(name), arguments, []):
                return self._call(name, arguments)
            case ast.UnaryOp(ast.Not(), operand):
                return 1 - np.sign(self._number(operand)).abs()
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._number(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right) if isinstance(operator, _ARITHMETIC):
                template = ast.BinOp(ast.Name("x"), operator, ast.Name("y"))
                return _apply(template, self._number(left), self._number(right))
            case ast.BoolOp(operator, operands):
                return _combine(map(self._number, operands), isinstance(operator, ast.Or))
            case ast.Compare(first, operators, others):
                links = zip(operators, pairwise([first, *others]), strict=True)
                return _combine((self._compare(op, *pair) for op, pair in links), either=False)
        raise InputError(f"'{ast.unparse(node)}' is not supported. {_SYNTAX}")

    def _number(self, node: ast.expr) -> pd.Series:
        values = self.value(node)
        if not is_numeric(values):
            raise InputError(f"{ast.unparse(node)} is not a number. Compare it with == or in.")
        return values

    def _call(self, name: str, arguments: list[ast.expr]) -> pd.Series:
        require_choice("function", name, self.functions)
        signature = inspect.signature(self.functions[name])
        try:
            signature.bind(*arguments)
        except TypeError:
            raise InputError(f"Write {name}({', '.join(signature.parameters)}).") from None
        return self.functions[name](*map(self.value, arguments))

    def _compare(self, operator: ast.cmpop, left: ast.expr, right: ast.expr) -> pd.Series:
        if isinstance(operator, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple):
            tests = [self._compare(ast.Eq(), left, option) for option in right.elts]
            found = _combine([self.value(ast.Constant(0)), *tests], either=True)
            return found if isinstance(operator, ast.In) else 1 - found
        if isinstance(operator, ast.In | ast.NotIn | ast.Is | ast.IsNot):
            raise InputError("Compare with ==, or with a list, as in: size in [1, 2].")
        equality = isinstance(operator, ast.Eq | ast.NotEq)
        if equality and isinstance(left, ast.Constant):
            left, right = right, left
        x, y = self.value(left), self.value(right)
        if isinstance(right, ast.Constant) and x.dtype.kind == "M" and not is_numeric(y):
            y = pd.Series(pd.Timestamp(str(right.value)), x.index)
        elif isinstance(right, ast.Constant) and equality and x.dtype.kind != "M":
            y = self.value(ast.Constant(self._level(left, x, right.value)))
        if x.dtype.kind != y.dtype.kind or (x.dtype == object and not equality):
            raise InputError(
                f"{ast.unparse(left)} and {ast.unparse(right)} cannot be compared in this way. "
                "Labels have no order, and a date is written '2020-12-31'."
            )
        return _apply(ast.Compare(ast.Name("x"), [operator], [ast.Name("y")]), x, y)

    def _level(self, node: ast.expr, values: pd.Series, constant: Any) -> Any:
        """Return the value that `constant` stands for, and refuse one that cannot occur."""
        is_variable = self.complete and isinstance(node, ast.Name)
        if is_numeric(values) and not is_variable and as_number(constant) is not None:
            return as_number(constant)
        levels = values.dropna().unique()
        return levels[find_level(f"value of {ast.unparse(node)}", constant, levels)]


def _apply(template: ast.expr, x: pd.Series, y: pd.Series) -> pd.Series:
    values: Any = pd.eval(ast.unparse(template), engine="python", local_dict={"x": x, "y": y})
    return values.astype(float).where(x.notna() & y.notna())


def _combine(conditions: Any, either: bool) -> pd.Series:
    """Join conditions. One that is missing matters only if the others do not settle the answer."""
    flags = [(values != 0).astype("boolean").mask(values.isna()) for values in conditions]
    joined = reduce((lambda x, y: x | y) if either else (lambda x, y: x & y), flags)
    return pd.Series(joined.to_numpy(float, na_value=np.nan), joined.index)


def _where(condition: pd.Series, x: pd.Series, y: pd.Series) -> pd.Series:
    if not is_numeric(condition) or x.dtype.kind != y.dtype.kind:
        raise InputError("where() takes a condition, and then two numbers or two labels.")
    return x.where(condition != 0, y).where(condition.notna())
