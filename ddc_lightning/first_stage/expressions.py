"""Users' expressions over the columns of a table, such as `orders > 0 and region == 'north'`.

Python's parser gives the tree, and nothing is ever executed: `evaluation` walks it.
"""

import ast
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.errors import InputError, unknown
from ddc_lightning.first_stage.evaluation import (
    FUNCTIONS,
    SYNTAX,
    DateReader,
    Evaluator,
    Functions,
    is_labels,
)
from ddc_lightning.first_stage.levels import is_numeric
from ddc_lightning.limits import require_within

__all__ = ["FUNCTIONS", "Expression", "Functions", "describe"]

_TOKEN = re.compile(
    r"""(?P<text>'[^']*'|"[^"]*")|(?P<number>\.?\d[\w.]*)"""
    r"""|`(?P<quoted>[^`]*)`|(?P<name>[^\W\d]\w*(?:\.\w+)*)|&&?|\|\|?|[~!]=?|[\^−#]|[^\S ]"""
)
_SIGNS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "~": " not ", "!": " not "}
_SIGNS |= {"~=": "!=", "^": "**", "−": "-", "#": "?"}  # no silent comments
_WORDS = ("and", "or", "not", "in", "is", "if", "else", "True", "False", "None")


class Expression:
    """The expression `text` of the setting `key`. Conditions are 1, 0 or missing.

    With `or_column`, the text may also be a column's name that is no expression, such as
    `price ($)`. `fault` then holds the error to raise if there is no such column.
    """

    def __init__(self, key: str, text: Any, or_column: bool = False) -> None:
        if not isinstance(text, str | int | float):
            raise InputError(f"{key} must be an expression, such as stock > 0, not {text!r}.")
        self.key, self.text = key, str(text)
        self.fault: InputError | None = None
        require_within("characters in an expression", len(self.text), key, "Shorten it.")
        try:
            self.tree = self._parse()
        except InputError as error:
            if not or_column:
                raise
            self.tree, self.fault = ast.Name(self.text), error
        nodes = list(ast.walk(self.tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        variables = [n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in called]
        self.names = list(dict.fromkeys(variables))

    def _parse(self) -> ast.expr:
        hidden: dict[str, Any] = {}

        def translate(token: re.Match[str]) -> str:
            # Python never sees a name or a label, which it might reserve, normalize or unescape.
            if token.lastgroup in (None, "number") or token[0] in _WORDS:
                return " " if token[0].isspace() else _SIGNS.get(token[0], token[0])
            stand_in = f"_{len(hidden)}"
            is_text = token.lastgroup == "text"
            hidden[stand_in] = token[0][1:-1] if is_text else token[str(token.lastgroup)]
            return f" {stand_in!r} " if is_text else f" {stand_in} "

        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(_TOKEN.sub(translate, self.text).strip(), mode="eval").body
            level: list[ast.AST] = [tree]
            depth = 0
            while level:
                for node in level:
                    _restore(node, hidden)
                level = [child for node in level for child in ast.iter_child_nodes(node)]
                depth += bool(level)
        except (RecursionError, MemoryError):
            depth = len(self.text)
        except (SyntaxError, ValueError, KeyError):
            raise self.error(
                f"This is not a valid expression. {SYNTAX} Put a column's name in `backticks` "
                "if it has spaces or signs."
            ) from None
        remedy = "Split it into derived columns or terms."
        require_within("levels of nesting in an expression", depth, self.key, remedy)
        return tree

    def renamed(self, replacements: Mapping[str, str]) -> str:
        """Return the text with some of its variables replaced by other text."""

        def replace(token: re.Match[str]) -> str:
            name = token["quoted"] or token["name"]
            is_call = self.text[token.end() :].lstrip().startswith("(")
            return token[0] if is_call else replacements.get(name, token[0])

        return _TOKEN.sub(replace, self.text)

    def error(self, message: str) -> InputError:
        text = self.text if len(self.text) <= 200 else f"{self.text[:200]}…"
        return InputError(f"{self.key} ({text}): {message}")

    def require_names(self, legal: Collection[str]) -> None:
        for name in self.names:
            if name not in legal:
                raise self.error(f"{unknown('name', name, legal)} Put labels in quotes.")

    def on_rows(
        self,
        rows: pd.DataFrame,
        functions: Functions,
        dates: DateReader | None = None,
        numbers: bool = False,
    ) -> pd.Series:
        """Evaluate on data. What cannot be computed, such as 1 / 0, is missing.

        Labels come as sorted categories. `dates` reads a date in quotes. With `numbers`, a
        labelled number gives its number.
        """
        values = self._evaluate(Evaluator(rows, functions, False, dates), numbers)
        if is_labels(values.array) and not values.cat.categories.is_monotonic_increasing:
            return values.cat.reorder_categories(values.cat.categories.sort_values())
        return values

    def on_grid(self, grid: pd.DataFrame, numbers: bool = False) -> pd.Series:
        """Evaluate on a table that holds every level of its columns."""
        values = self._evaluate(Evaluator(grid, {}, True, None), numbers)
        return values.astype(object) if is_labels(values.array) else values

    def defined_on(self, grid: pd.DataFrame, needed: Any = True) -> pd.Series:
        """Evaluate where a number is wanted, and refuse a missing one where it is `needed`."""
        values = self.on_grid(grid, numbers=True)
        undefined = values.isna().to_numpy() & needed
        if undefined.any():
            place = describe(grid.loc[undefined, self.names])
            raise self.error(f"It has no finite value at {place}. Guard it with where() or max().")
        return values

    def holds_on(self, grid: pd.DataFrame) -> np.ndarray:
        return self.as_condition(self.defined_on(grid))

    def as_condition(self, values: pd.Series) -> np.ndarray:
        if not is_numeric(values) or not ((values == 0) | (values == 1) | values.isna()).all():
            raise self.error("This must be a condition, such as stock > 0.")
        return (values == 1).to_numpy()

    def _evaluate(self, evaluator: Evaluator, numbers: bool) -> pd.Series:
        self.require_names(evaluator.frame.columns)
        try:
            with np.errstate(all="ignore"):
                values = evaluator.value(self.tree)
                return evaluator.series(evaluator.unlabelled(values) if numbers else values)
        except InputError as error:
            raise self.error(str(error)) from None
        except (TypeError, ValueError, AttributeError) as error:
            raise self.error(f"It mixes numbers, dates and text ({error}).") from None


def _restore(node: ast.AST, hidden: Mapping[str, Any]) -> None:
    if isinstance(node, ast.Name):
        node.id = hidden[node.id]
    elif isinstance(node, ast.keyword) and node.arg:
        node.arg = hidden[node.arg]
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        node.value = hidden[node.value]


def describe(rows: pd.DataFrame) -> str:
    """Spell the first row, for a message."""
    return ", ".join(f"{name}={rows[name].iloc[0]}" for name in rows) or "any state"
