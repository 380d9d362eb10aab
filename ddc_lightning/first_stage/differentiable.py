"""A user's expression as a function of some parameters, which torch can differentiate."""

import ast
import copy
import operator
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import is_numeric

Part = Callable[[Tensor], Tensor]


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """Keep log 0 out of the derivatives: 0 ** b does not change with b."""
    zero = base == 0
    return torch.where(zero, (base**exponent).detach(), (base + zero) ** exponent)


_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[tuple[str, int], Callable[..., Tensor]] = {
    **{(name, 1): getattr(torch, name) for name in ("abs", "exp", "log", "log1p", "sqrt")},
    ("min", 2): torch.minimum,
    ("max", 2): torch.maximum,
}
_GAPS = (1e-3, 1e-5, 1e-7, 1e-9)  # the widest that the function is smooth across is used
_SMOOTH = 1e-3


class Differentiable:
    """Maps (S, k) values of `parameters` to the expression's (S, n) values in `rows` of a table.

    Where a denominator vanishes and the limit exists, as (x ** (1 − ρ) − 1) / (1 − ρ) at ρ = 1,
    the value and its derivatives are those of the limit.
    """

    def __init__(
        self,
        expression: Expression,
        parameters: Sequence[str],
        table: pd.DataFrame,
        rows: np.ndarray,
    ) -> None:
        expression.require_names([*table.columns, *parameters])
        self._expression, self._parameters, self._table = expression, list(parameters), table
        self._denominators: list[tuple[Part, list[int]]] = []
        self._direct, self._size = self._compile(expression.tree, rows), len(rows)

    def __call__(self, theta: Tensor) -> Tensor:
        for gap in _GAPS:
            if not (steps := self._steps_across(theta.detach(), gap)):
                break
            if len(theta) > 1:
                return torch.cat([self(row) for row in theta.split(1)])
            for step in steps:
                if (limit := self._across(theta, step)) is not None:
                    return limit.expand(1, self._size)
        return self._direct(theta).expand(len(theta), self._size)

    def _steps_across(self, theta: Tensor, gap: float) -> list[Tensor]:
        """Return the steps of this length, in one parameter, that reach over a divisor's root."""
        steps = gap * torch.eye(theta.shape[1]).to(theta)
        return [
            steps[position]
            for denominator, positions in self._denominators
            for position in positions
            if _vanishes(denominator, theta, steps[position] / 4)
        ]

    def _across(self, theta: Tensor, step: Tensor) -> Tensor | None:
        """Interpolate a cubic through two points on each side, or return None at a pole."""
        values = torch.stack([self._direct(theta + k * step) for k in (-2, -1, 1, 2)])
        a, b, c, d = values
        bends = (a + d - b - c).abs() + (d - a - 2 * (c - b)).abs()
        return (4 * (b + c) - a - d) / 6 if bends.max() <= _SMOOTH * values.abs().max() else None

    def _positions(self, node: ast.expr) -> list[int]:
        names = _names(node)
        return [at for at, name in enumerate(self._parameters) if name in names]

    def _compile(self, node: ast.expr, rows: np.ndarray) -> Part:
        if not (positions := self._positions(node)):
            known = torch.from_numpy(self._numbers(node)[rows])
            return lambda theta: known.to(theta)
        match node:
            case ast.Name():
                return lambda theta: theta[:, positions[0], None]
            case ast.Call(ast.Name("where"), [condition, yes, no], []):
                if not self._positions(condition):
                    return self._branches(self._numbers(condition)[rows] != 0, yes, no, rows)
                node = condition
            case ast.Call(ast.Name(name), arguments, []) if (name, len(arguments)) in _FUNCTIONS:
                parts = [self._compile(argument, rows) for argument in arguments]
                return lambda theta: _FUNCTIONS[name, len(parts)](*(part(theta) for part in parts))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                inner = self._compile(operand, rows)
                return lambda theta: _OPERATORS[type(sign)](inner(theta))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                first, second = self._compile(left, rows), self._compile(right, rows)
                if isinstance(sign, ast.Div) and self._positions(right):
                    self._denominators.append((second, self._positions(right)))
                varying_power = isinstance(sign, ast.Pow) and self._positions(right)
                apply = _power if varying_power else _OPERATORS[type(sign)]
                return lambda theta: apply(first(theta), second(theta))
        raise self._expression.error(
            f"'{ast.unparse(node)}' has no derivative in a parameter. Parameters may be used with "
            f"+ - * / ** and {', '.join(name for name, _ in _FUNCTIONS)}, and in no condition. "
            "A limit such as 0 / 0 needs no guard."
        )

    def _branches(self, holds: np.ndarray, yes: ast.expr, no: ast.expr, rows: np.ndarray) -> Part:
        """Evaluate each branch on its own rows, so that the other's NaN reaches no derivative."""
        sides = [(node, rows[side]) for node, side in ((yes, holds), (no, ~holds)) if side.any()]
        parts = [(self._compile(node, some), len(some)) for node, some in sides]
        order = torch.from_numpy(np.argsort(~holds, kind="stable").argsort())

        def join(theta: Tensor) -> Tensor:
            return torch.cat([part(theta).expand(len(theta), n) for part, n in parts], 1)[:, order]

        return join

    def _numbers(self, node: ast.expr) -> np.ndarray:
        part = copy.copy(self._expression)
        part.tree, part.names = node, _names(node)
        values = part.on_grid(self._table, numbers=True)
        if not is_numeric(values):
            raise part.error(f"{ast.unparse(node)} is not a number. Compare it with == or in.")
        return values.to_numpy(float)


def _names(node: ast.expr) -> list[str]:
    nodes = list(ast.walk(node))
    called = [each.func for each in nodes if isinstance(each, ast.Call)]
    return [each.id for each in nodes if isinstance(each, ast.Name) and each not in called]


def _vanishes(denominator: Part, theta: Tensor, step: Tensor) -> bool:
    """Return whether some entry has a root within about two steps."""
    below, here, above = (denominator(theta + k * step) for k in (-1, 0, 1))
    return bool((here.abs() < (above - here).abs() + (below - here).abs()).any())
