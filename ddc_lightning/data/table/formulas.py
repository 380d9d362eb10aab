"""The columns of a formula in a study's utility.

formulaic would execute what stands in a formula's brackets. So we evaluate each such factor as an
expression, and formulaic only combines and codes the columns that it is handed.
"""

import ast
import copy
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.first_stage.evaluation import labels_from
from ddc_lightning.first_stage.expressions import FUNCTIONS, Expression
from ddc_lightning.first_stage.levels import as_levels, is_numeric
from ddc_lightning.limits import require_within


def _unary(function: Any) -> Any:
    return lambda x: function(x)  # hides NumPy's other arguments


_SPLINES = ("bs", "cc", "cr", "cs", "poly")
_SCALINGS = ("center", "scale", "standardize")
_OF_NUMPY = (
    *("abs", "ceil", "cos", "exp", "exp2", "expm1", "floor", "log", "log10", "log1p", "log2"),
    *("sign", "sin", "sqrt", "square", "tanh", "arcsinh"),
)
_FUNCTIONS: dict[str, Any] = {
    **{f"np.{name}": _unary(getattr(np, name)) for name in _OF_NUMPY},
    **{name: _unary(TRANSFORMS[name]) for name in ("log2", "log10", "exp2", "exp10")},
    "np.minimum": lambda x, y: np.minimum(x, y),
    "np.maximum": lambda x, y: np.maximum(x, y),
    "np.power": lambda x, y: np.power(x, y),
    "np.clip": lambda x, low, high: np.clip(x, low, high),
    "np.where": lambda condition, x, y: x.where(condition != 0, y),
    "I": lambda x: x,
}
_CONTRASTS = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")
    },
}
_PIECE = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[^\W\d][\w.]*\(?|\d[\w.]*|\s+|.""")
_QUOTED_NAME = re.compile(r"""\bQ\(\s*['"]([^'"]*)['"]\s*\)""")
_OPERATORS = re.compile(r"[-+*:/^()\s]+|%|\d[\d.]*")


def design_matrix(
    place: str,
    text: str,
    rows: pd.DataFrame,
    levels: Mapping[str, np.ndarray],
    at: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Return the formula's columns on `rows`, or on `at` with the knots and levels of `rows`."""
    require_within("characters in an expression", len(text), place[:80], "Shorten it.")
    try:
        skeleton, factors = _split(place, text)
        _check_operators(place, skeleton)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            columns = _Columns(place, levels)
            values = {name: columns.of(factor, rows) for name, factor in factors.items()}
            formula = Formula(skeleton)
            _check_width(place, formula, values)
            blank = pd.DataFrame(index=rows.index)
            design = formula.get_model_matrix(blank, context=values, na_action="ignore")
            if at is not None:
                values = {name: columns.of(factor, at) for name, factor in factors.items()}
                design = design.model_spec.get_model_matrix(at[[]], context=values)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, TypeError, ValueError, LookupError, RecursionError) as why:
        reason = str(getattr(why, "msg", why)).partition("\n")[0]
        raise InputError(f"{place} is not a valid formula: {reason}") from None
    if not design.shape[1]:
        raise InputError(f"{place} has no terms. A minus sign removes a term from a formula.")
    return pd.DataFrame(design).set_axis((rows if at is None else at).index)


def formula_names(place: str, text: str) -> list[str]:
    """Return the variables that a formula uses."""
    names = [name for factor in _split(place, text)[1].values() for name in factor.names]
    return [name for name in dict.fromkeys(names) if name not in _CONTRASTS]


def _split(place: str, text: str) -> tuple[str, dict[str, Expression]]:
    """Return the formula with each factor as a name in backticks, and the factors by name."""
    skeleton, factors = "", {}
    pieces = iter(_PIECE.findall(text))
    for piece in pieces:
        if _OPERATORS.fullmatch(piece) or piece == "in":
            skeleton += piece
            continue
        if piece in ("~", "|"):
            raise InputError(f"{place}: write the right-hand side only, in one part.")
        source, depth = piece, int(piece[-1] in "({")
        while depth and (piece := next(pieces, "")):
            source += piece
            depth += (piece[-1] in "({") - (piece in ")}")
        if source[0] == "{" and source[-1] == "}":
            source = source[1:-1]
        factor = Expression(place.partition(" (")[0], _QUOTED_NAME.sub(r"`\1`", source))
        name = _name(source, factor)
        factors[name] = factor
        skeleton += f"`{name}`"
    return skeleton, factors


def _name(source: str, factor: Expression) -> str:
    """Spell a factor as formulaic does, which names the coefficients."""
    try:
        with warnings.catch_warnings(action="ignore"):
            name = ast.unparse(ast.parse(source.strip().replace("^", "**")))
    except (SyntaxError, ValueError):
        name = ast.unparse(factor.tree)
    return name.replace("`", "").replace("\\", "")


def _check_operators(place: str, skeleton: str) -> None:
    """Refuse a power that is not one, and a formula whose terms would take long to list."""
    plain = re.sub(r"`[^`]*`", "x", skeleton).replace("^", "**")
    plain = re.sub(r"%\s*in\s*%", "/", plain).replace(":", "@")

    def terms(node: ast.expr) -> float:
        if not isinstance(node, ast.BinOp):
            return terms(node.operand) if isinstance(node, ast.UnaryOp) else 1.0
        left, right = terms(node.left), terms(node.right)
        if isinstance(node.op, ast.Pow):
            power = getattr(node.right, "value", None)
            if ast.unparse(node.left).count("x") < 2 or not isinstance(power, int):
                raise InputError(f"{place}: write a power as I(x**2).")
            count = max(left, 2) ** min(power, 50)
        elif isinstance(node.op, ast.Mult | ast.MatMult):
            count = left * right + (left + right) * isinstance(node.op, ast.Mult)
        else:
            count = left + right
        require_within("columns of a formula", count, place)
        return count

    if plain.strip():
        terms(ast.parse(" ".join(plain.split()), mode="eval").body)


def _check_width(place: str, formula: Any, values: Mapping[str, Any]) -> None:
    def width(value: Any) -> int:
        inner = getattr(value, "__wrapped__", value)
        if isinstance(getattr(inner, "dtype", None), pd.CategoricalDtype):
            return len(inner.cat.categories)
        return len(inner) if isinstance(inner, dict) else math.prod(np.shape(inner)[1:])

    widths = {name: width(value) for name, value in values.items()}
    count = sum(math.prod(widths.get(f.expr, 1) for f in term.factors) for term in formula)
    require_within("columns of a formula", count, place)


class _Columns:
    """Evaluates factors. The first rows that a transform sees fix its knots, mean or levels."""

    def __init__(self, place: str, levels: Mapping[str, np.ndarray]) -> None:
        self.place, self.levels = place, levels
        self.states: dict[str, Any] = {}

    def of(self, factor: Expression, rows: pd.DataFrame) -> Any:
        for name in factor.names:
            if name not in _CONTRASTS:
                require_choice(f"variable in {self.place}", name, list(rows))
        for node in ast.walk(factor.tree):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                legal = [*FUNCTIONS, "C", *_SPLINES, *_SCALINGS, *_FUNCTIONS, *_CONTRASTS]
                require_choice(f"function in {self.place}", node.func.id, legal)
        match factor.tree:
            case ast.Call(ast.Name("C"), [first, *_]) as call:
                values = self._categories(first, self._values(factor, first, rows))
                arguments, keywords = self._settings(call, 1)
                return TRANSFORMS["C"](values, *arguments, **keywords)
            case ast.Call(ast.Name(name), [first, *_]) as call if name in (*_SPLINES, *_SCALINGS):
                values = self._values(factor, first, rows, numbers=True)
                arguments, keywords = self._settings(call, 1)
                if name in _SPLINES:
                    self._check_size([*arguments, *keywords.values()], keywords)
                state = self.states.setdefault(ast.unparse(call), {})
                return TRANSFORMS[name](values, *arguments, **keywords, _state=state)
        values = self._values(factor, factor.tree, rows)
        return values if is_numeric(values) else self._categories(factor.tree, values)

    def _values(
        self, factor: Expression, node: ast.expr, rows: pd.DataFrame, numbers: bool = False
    ) -> pd.Series:
        part = copy.copy(factor)
        rows = rows[[name for name in factor.names if name in rows]]
        for name in rows:
            if name in self.levels and not is_numeric(self.levels[name]):
                labels = pd.Index(self.levels[name], dtype=object)  # some may not be in these rows
                rows = rows.assign(**{name: labels_from(labels.get_indexer(rows[name]), labels)})
        part.tree, part.names = node, [name for name in factor.names if name not in _CONTRASTS]
        calls = iter(range(len(factor.text)))

        def scaling(name: str) -> Any:
            def apply(x: pd.Series) -> Any:
                state = self.states.setdefault(f"{factor.text} {next(calls)}", {})
                return TRANSFORMS[name](x.to_numpy(), _state=state)

            return apply

        functions = _FUNCTIONS | {name: scaling(name) for name in _SCALINGS}
        return part.on_rows(rows, functions, numbers=numbers or factor.text.startswith("I("))

    def _categories(self, node: ast.expr, values: pd.Series) -> pd.Series:
        name = ast.unparse(node)
        values = values if is_numeric(values) else values.astype(object)
        if isinstance(node, ast.Compare):
            values = values.map({0: False, 1: True})
        if name not in self.states:
            seen = sorted(values.dropna().unique())
            if is_numeric(values) and not isinstance(node, ast.Compare):
                seen = as_levels(seen).tolist()
            elif name in self.levels:  # so that the first level is the reference
                seen = [label for label in self.levels[name] if label in seen]
            self.states[name] = [str(each) if isinstance(each, str) else each for each in seen]
        categories = self.states[name]
        codes = pd.Index(categories, dtype=values.dtype).get_indexer(values)
        return pd.Series(pd.Categorical.from_codes(codes, categories), values.index)

    def _settings(self, call: ast.Call, skipped: int) -> tuple[list[Any], dict[str, Any]]:
        keywords = {str(each.arg): self._setting(each.value) for each in call.keywords}
        if any(name.startswith("_") for name in keywords):
            raise ValueError("a setting cannot start with an underscore.")
        return [self._setting(each) for each in call.args[skipped:]], keywords

    def _setting(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(name) if name in _CONTRASTS:
                return _CONTRASTS[name]
            case ast.Call(ast.Name(name)) as call if name in _CONTRASTS:
                arguments, keywords = self._settings(call, 0)
                return _CONTRASTS[name](*arguments, **keywords)
        try:
            return ast.literal_eval(node)
        except ValueError:
            raise ValueError(f"{ast.unparse(node)} must be a number, a label or a list.") from None

    def _check_size(self, settings: list[Any], keywords: Mapping[str, Any]) -> None:
        bounds = [keywords.get("lower_bound"), keywords.get("upper_bound")]
        for setting in settings:
            size = len(setting) if isinstance(setting, list | tuple) else setting
            if isinstance(size, int | float) and not any(setting is bound for bound in bounds):
                require_within("degrees of a spline or polynomial", size, self.place)
