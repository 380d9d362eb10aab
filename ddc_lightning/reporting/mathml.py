"""Equations as MathML, which browsers set without a script."""

import ast
from collections.abc import Iterable
from html import escape

from ddc_lightning.first_stage.expressions import Expression

_SIGNS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "−", ast.Mult: "·", ast.Mod: "mod", ast.FloorDiv: "div"},
    **{ast.Eq: "=", ast.NotEq: "≠", ast.Lt: "<", ast.LtE: "≤", ast.Gt: ">", ast.GtE: "≥"},
    **{ast.In: "∈", ast.NotIn: "∉", ast.And: "and", ast.Or: "or", ast.USub: "−", ast.UAdd: "+"},
}


def tag(name: str, *parts: str) -> str:
    return f"<{name}>{''.join(parts)}</{name}>"


def row(*parts: str) -> str:
    return tag("mrow", *parts)


def symbol(name: object) -> str:
    return tag("mi", escape(str(name)))


def words(text: object) -> str:
    return tag("mtext", escape(str(text)).replace(" ", "\u00a0"))


def sign(text: str) -> str:
    return words(f" {text} ") if text.isalpha() else tag("mo", escape(text))


def number(value: float) -> str:
    return tag("mn", f"{value:.10g}".replace("-", "−"))


def joined(separator: str, parts: Iterable[str]) -> str:
    return row(sign(separator).join(parts))


def fenced(inner: str, fences: str = "()") -> str:
    return row(sign(fences[0]), inner, sign(fences[1]))


def applied(function: str, *arguments: str) -> str:
    return row(function, fenced(joined(",", arguments)))


def equation(*parts: str) -> str:
    return f'<div class="equation"><math displaystyle="true">{"".join(parts)}</math></div>'


def typeset(text: object, is_condition: bool = False) -> str:
    """Set a study's expression."""
    return (_set if is_condition else _term)(Expression("An expression", text).tree)


def as_product(text: object) -> tuple[str, list[str]]:
    """Return an expression's sign, and what is left as a factor. A factor of one is left out."""
    negative, node = _unsigned(Expression("An expression", text).tree)
    return "−" if negative else "+", [_factor(node)] * (ast.unparse(node) != "1")


def _unsigned(node: ast.expr) -> tuple[bool, ast.expr]:
    match node:
        case ast.UnaryOp(ast.USub(), operand):
            return True, operand
        case ast.BinOp(left, ast.Mult() | ast.Div() as operator, right):
            negative, rest = _unsigned(left)
            return negative, ast.BinOp(rest, operator, right)
    return False, node


def _is_condition(node: ast.expr) -> bool:
    negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return negated or isinstance(node, ast.Compare | ast.BoolOp)


def _term(node: ast.expr) -> str:
    """Set a number. A condition counts as 1 or 0."""
    return row(number(1), fenced(_set(node), "[]")) if _is_condition(node) else _set(node)


def _factor(node: ast.expr) -> str:
    loose = isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Mult | ast.Div | ast.Pow)
    signed = isinstance(node, ast.UnaryOp) and not _is_condition(node)
    return fenced(_set(node)) if loose or signed else _term(node)


def _tight(node: ast.expr) -> str:
    return _set(node) if isinstance(node, ast.Name | ast.Constant) else fenced(_term(node))


def _set(node: ast.expr) -> str:
    match node:
        case ast.Name(name):
            return symbol(name)
        case ast.Constant(int() | float() as value):
            return number(value)
        case ast.Constant(str() as label):
            return words(f"“{label}”")
        case ast.List(items) | ast.Tuple(items):
            return fenced(joined(",", map(_set, items)), "{}")
        case ast.UnaryOp(ast.Not(), operand):
            return row(words("not "), fenced(_set(operand)))
        case ast.UnaryOp(operator, operand) if type(operator) in _SIGNS:
            return row(sign(_SIGNS[type(operator)]), _factor(operand))
        case ast.BinOp(left, ast.Div(), right):
            return tag("mfrac", _term(left), _term(right))
        case ast.BinOp(left, ast.Pow(), right):
            return tag("msup", _tight(left), _term(right))
        case ast.BinOp(left, ast.Add() | ast.Sub() as operator, right):
            second = _term(right) if isinstance(operator, ast.Add) else _factor(right)
            return joined(_SIGNS[type(operator)], [_term(left), second])
        case ast.BinOp(left, operator, right) if type(operator) in _SIGNS:
            second = _factor(right) if isinstance(operator, ast.Mult) else _tight(right)
            return joined(_SIGNS[type(operator)], [_factor(left), second])
        case ast.BoolOp(operator, operands):
            parts = (fenced(_set(x)) if isinstance(x, ast.BoolOp) else _set(x) for x in operands)
            return joined(_SIGNS[type(operator)], parts)
        case ast.Compare(first, operators, others):
            links = zip(operators, others, strict=True)
            return row(_term(first), *(sign(_SIGNS.get(type(a), "=")) + _term(b) for a, b in links))
        case ast.Call(ast.Name("where"), [condition, yes, no]):
            cases = (
                (_term(yes), row(words("if "), _set(condition))),
                (_term(no), words("otherwise")),
            )
            lines = (tag("mtr", *(tag("mtd", cell) for cell in case)) for case in cases)
            return row(sign("{"), tag("mtable", *lines))
        case ast.Call(ast.Name("sqrt"), [argument]):
            return tag("msqrt", _term(argument))
        case ast.Call(ast.Name(name), arguments):
            return applied(symbol(name), *map(_term, arguments))
    return words(ast.unparse(node))
