"""Functions of the parameters, with delta-method errors and Fieller's interval for a ratio."""

import ast
import copy
import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from ddc_lightning.errors import InputError, unknown
from ddc_lightning.first_stage.differentiable import Differentiable
from ddc_lightning.first_stage.expressions import Expression

_ONE = ast.Constant(1)


def parse_derived(key: str, text: object, names: Sequence[str]) -> Expression:
    """Read an expression in which names such as buy.region[T.north] need no backticks."""
    if not isinstance(text, str):
        raise InputError(f"{key} must be an expression, such as wear / reline, not {text!r}.")
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "`"
    pattern = rf"`[^`]*`|(?<![\w.])(?:{longest_first})(?![\w.\[(])"
    expression = Expression(key, re.sub(pattern, lambda name: f"`{name[0].strip('`')}`", text))
    expression.text = text
    for name in expression.names:
        if name not in names:
            raise expression.error(str(unknown("parameter", name, names)))
    if not expression.names:
        raise expression.error(f"It uses no parameter. Choose from: {', '.join(names)}.")
    _function(expression, expression.tree)  # refuses what has no derivative
    return expression


def derive(
    expression: Expression, estimates: np.ndarray, covariance: np.ndarray, critical_value: float
) -> dict[str, float]:
    """Take the estimates of `expression.names`, in that order, and their covariance."""
    trees = (expression.tree, *_fraction(expression.tree))
    functions = [_function(expression, tree) for tree in trees]

    def evaluate(theta: torch.Tensor) -> torch.Tensor:
        return torch.cat([function(theta[None])[0] for function in functions])

    theta = torch.tensor(estimates)
    values, slopes = evaluate(theta).numpy(), torch.func.jacrev(evaluate)(theta).numpy()
    with np.errstate(all="ignore"):
        spread = slopes @ covariance @ slopes.T
        estimate, error = float(values[0]), float(np.sqrt(spread[0, 0].clip(0)))
    if not math.isfinite(estimate + error):
        lower = upper = error = math.nan
    elif values[2] == 0 or error == 0:  # the first is a limit, 0 / 0
        lower, upper = estimate - critical_value * error, estimate + critical_value * error
    else:
        lower, upper = fieller(values[1:], spread[1:, 1:], critical_value)
    return {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}


def fieller(values: np.ndarray, covariance: np.ndarray, critical: float) -> tuple[float, float]:
    """Return the range of the r for which a t test accepts numerator − r · denominator = 0.

    It is the usual interval if the denominator is known, and endless if that may be zero.
    """
    ratio = values[0] / values[1]
    weights = np.array([[1, -ratio], [0, 1]]) * critical / values[1]
    (residual, cross), (_, weakness) = weights @ covariance @ weights.T
    if weakness >= 1:
        return -math.inf, math.inf
    # With r = ratio + d, the test accepts where (1 − weakness) d² + 2 cross d ≤ residual.
    reach = math.sqrt(max(0, cross**2 + (1 - weakness) * residual))
    lower, upper = ratio + (np.array([-reach, reach]) - cross) / (1 - weakness)
    return float(lower), float(upper)


def _function(expression: Expression, tree: ast.expr) -> Differentiable:
    part = copy.copy(expression)
    part.tree = tree
    return Differentiable(part, expression.names, pd.DataFrame(index=[0]), np.zeros(1, int))


def _fraction(node: ast.expr) -> tuple[ast.expr, ast.expr]:
    """Put sums, products and quotients over one denominator."""
    if isinstance(node, ast.UnaryOp):
        top, bottom = _fraction(node.operand)
        return ast.UnaryOp(node.op, top), bottom
    if not isinstance(node, ast.BinOp):
        return node, _ONE
    (a, b), (c, d) = _fraction(node.left), _fraction(node.right)
    shared = ast.dump(b) == ast.dump(d)
    match node.op:
        case ast.Mult():
            return _times(a, c), _times(b, d)
        case ast.Div():
            return (a, c) if shared else (_times(a, d), _times(b, c))
        case ast.Add() | ast.Sub() if shared:
            return ast.BinOp(a, node.op, c), b
        case ast.Add() | ast.Sub():
            return ast.BinOp(_times(a, d), node.op, _times(c, b)), _times(b, d)
    return node, _ONE


def _times(left: ast.expr, right: ast.expr) -> ast.expr:
    return right if left is _ONE else left if right is _ONE else ast.BinOp(left, ast.Mult(), right)
