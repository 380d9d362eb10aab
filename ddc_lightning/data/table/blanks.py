"""Tell a blank that the model uses from one that it does not, such as an absent option's price.

Expressions are evaluated with the blank in place. It is unused if they all have a value.
"""

import ast
import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.table.formulas import formula_names
from ddc_lightning.data.table.long import with_own_values
from ddc_lightning.data.table.spec import StateSpec
from ddc_lightning.data.table.term_spec import UtilitySpec
from ddc_lightning.data.table.variables import Variable, row_frame
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.space import StateSpace
from ddc_lightning.mdp.factored import ACTION

_PRODUCT = "product of blanks"


class _Products(ast.NodeTransformer):
    """Zero times a blank is zero, so that `price * (action == 'buy')` works as `where` does."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Mult):
            return ast.Call(ast.Name(_PRODUCT), [node.left, node.right], [])
        return node


def _product(x: pd.Series, y: pd.Series) -> Any:
    x, y = (_numbers(each) for each in (x, y))
    return np.where((x == 0) | (y == 0), 0, x * y)


def _numbers(values: pd.Series) -> pd.Series:
    return Expression("", "x").on_rows(pd.DataFrame({"x": values}), {}, numbers=True)


def _evaluated(expression: Expression, frame: pd.DataFrame) -> pd.Series:
    lenient = copy.copy(expression)
    lenient.tree = _Products().visit(copy.deepcopy(expression.tree))
    return lenient.on_rows(frame, {_PRODUCT: _product})


def usable_rows(
    variables: Mapping[str, Variable],
    space: StateSpace,
    specs: Sequence[StateSpec],
    utility: UtilitySpec,
    own_values: Mapping[str, Mapping[str, str]],
) -> np.ndarray:
    """Return which rows have an action, and every state variable that their choice depends on."""
    blank = {name: variables[name].codes < 0 for name in space.names}
    usable = variables[ACTION].codes >= 0
    for name in {name for spec in specs if spec.is_estimated for name in spec.parents} - {ACTION}:
        usable &= ~blank[name]
    rows = np.flatnonzero(usable & np.any(list(blank.values()), 0))
    if len(rows):
        states = row_frame({name: variables[name] for name in blank}, rows, categorical=True)
        available = np.ones((len(rows), space.n_actions))
        for action, condition in space.available:
            available[:, action] = _evaluated(condition, states)
        pairs = with_own_values(space.pairs(states), own_values)
        used = np.any(list(_uses_blanks(pairs, variables, space, specs, utility)), 0)
        lost = (used.reshape(available.shape) & (available == 1)) | np.isnan(available)
        usable[rows] = ~lost.any(1)
    return usable


def _uses_blanks(
    pairs: pd.DataFrame,
    variables: Mapping[str, Variable],
    space: StateSpace,
    specs: Sequence[StateSpec],
    utility: UtilitySpec,
) -> Iterator[np.ndarray]:
    """Yield, for each part of the model, the pairs in which it depends on a blank."""

    def lacks(names: Sequence[str]) -> np.ndarray:
        return pairs[[name for name in names if name in pairs]].isna().any(axis=1).to_numpy()

    for spec in specs:
        if spec.probability is not None:
            yield lacks(spec.parents)
    for expression in filter(None, [space.ends, *(spec.rule for spec in specs)]):
        yield _evaluated(expression, pairs).isna().to_numpy() & lacks(expression.names)
    action = variables[ACTION]
    # Any value will do for a parameter, but one at which its term vanishes.
    pairs = pairs.assign(**dict.fromkeys(utility.parameters, np.pi / 10))
    for term in utility.terms:
        labels = action.levels if term.actions is None else term.actions
        positions = [action.position(f"action in {term.key}.actions", label) for label in labels]
        inputs = (
            formula_names(f"{term.key}.formula", term.formula) if term.formula else term.network
        )
        times = _evaluated(term.times, pairs)
        used = (times.isna() & lacks(term.times.names)) | ((times != 0) & lacks(inputs or []))
        yield used.to_numpy() & np.isin(np.arange(len(pairs)) % space.n_actions, positions)
