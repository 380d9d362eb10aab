"""Signs in a study's rows that its model is not the one that the user means."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ddc_lightning.data.table.formulas import formula_names
from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.term_spec import UtilitySpec
from ddc_lightning.data.table.variables import Variable
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import is_numeric
from ddc_lightning.mdp.factored import ACTION

Variables = Mapping[str, Variable]

_MANY_LOST = 0.1
_RARE, _FEW = 0.01, 2
_CHANCE = 1e-3  # of a false alarm
_NEARLY_ALL = 0.9
_BIN_Z = 3.5


def lost_rows(rows: Rows, variables: Variables, usable: np.ndarray) -> Iterator[str]:
    """A lag is blank in every first row, and a lead in every last one. Those are not counted."""
    lost = {}
    for name, variable in variables.items():
        blank = variable.codes < 0
        lost[name] = blank & ~usable
        for edge in (~rows.follows, ~np.append(rows.follows[1:], False)):
            if blank[edge].all():
                lost[name] &= ~edge
    if (count := np.any(list(lost.values()), 0).sum()) > _MANY_LOST * len(usable):
        worst = max(lost, key=lambda name: lost[name].sum())
        yield (
            f"{count:,} of {len(usable):,} rows ({count / len(usable):.0%}) are left out for a "
            f"blank, most of them in {worst}. If blanks are not random, the estimate is biased. "
            'Fill them, as in column: "where(missing(x), 0, x)", or drop them with data.keep.'
        )


def stray_labels(
    rows: Rows,
    action: Variable,
    utility: UtilitySpec,
    named: Sequence[object],
    expressions: Sequence[Expression],
) -> Iterator[str]:
    """Name the rare actions that are not `named`, and that no term or expression mentions."""
    labels = [*named, *(label for term in utility.terms for label in term.actions or ())]
    for expression in [*expressions, *(term.times for term in utility.terms)]:
        nodes = list(ast.walk(expression.tree))
        tests = [
            node
            for node in nodes
            if isinstance(node, ast.Compare) and any(map(_is_action, ast.iter_child_nodes(node)))
        ]
        if sum(map(_is_action, nodes)) > len(tests):
            return  # the action serves as a number, so every value has a meaning
        labels += [x.value for test in tests for x in ast.walk(test) if isinstance(x, ast.Constant)]
    for term in utility.terms:
        if (
            term.formula
            and is_numeric(action.levels)
            and ACTION in formula_names(term.key, term.formula)
        ):
            return
    counts = np.bincount(action.codes[action.codes >= 0], minlength=len(action.levels))
    stray = (counts < _RARE * counts.sum()) | ((counts <= _FEW) & (counts.sum() >= 50))
    for label in labels:
        with suppress(InputError):
            stray[action.position("action", label)] = False
    for code in np.flatnonzero(stray & (len(counts) > 2)):
        yield (
            f"The action '{action.levels[code]}' is in only {counts[code]:,} of {counts.sum():,} "
            f"rows, first on line {rows.frame.index[action.codes == code].min()} of the file, and "
            "no term mentions it. It counts as an action with a utility of zero, which can distort "
            "every estimate. If it is a slip, correct or blank it. If not, list it in data.actions."
        )


def _is_action(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and node.id == ACTION


def unstated_ends(rows: Rows, variables: Variables, ends: np.ndarray) -> Iterator[str]:
    """Name what every unit leaves after, where the model's chance of ending in that row is zero.

    Leaving in the panel's last period, or no more often than elsewhere, is no sign.
    """
    leaves = np.append(~rows.same_series, True)
    final = (rows.times == rows.times.max()).to_numpy()

    def beyond_chance(marked: np.ndarray) -> bool:
        others = ~marked & ~final & (ends == 0)
        rate = (leaves[others].sum() + 1) / (others.sum() + 2)
        return bool(rate ** (marked & ~final).sum() < _CHANCE)

    action = variables[ACTION]
    for code, label in enumerate(action.levels):
        chosen = (action.codes == code) & (ends == 0)
        if leaves[chosen].all() and beyond_chance(chosen):
            spelled = label if is_numeric(action.levels) else repr(str(label))
            yield (
                f"No unit is seen again after '{label}' ({chosen.sum():,} times), but the model "
                f"goes on after it. If it is final, set data.ends: action == {spelled}. See "
                "docs/endings.md."
            )
    today = np.flatnonzero(rows.follows[1:])
    for name, variable in variables.items():
        if name == ACTION or variable.continuous or not is_numeric(variable.levels):
            continue
        values = np.append(variable.levels, np.nan)[variable.codes]
        steps = values[today + 1] - values[today]
        steps = steps[~np.isnan(steps)]
        if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
            continue
        last = variable.levels.max() if steps[0] > 0 else variable.levels.min()
        there = (values == last) & (ends == 0)
        together = there[final].sum() > _NEARLY_ALL * (ends[final] == 0).sum() and there.sum() > 1
        if there.any() and leaves[there].all() and (together or beyond_chance(there)):
            yield (
                f"'{name}' counts to {last:g}, and no unit is seen after that, but the model stays "
                f"there for ever. If nothing follows, set data.ends: {name} == {last:g}. If the "
                "panel merely stops, extend the variable's levels past it. See docs/endings.md."
            )


def outlived_ends(rows: Rows, ends: np.ndarray) -> Iterator[str]:
    outlived = np.flatnonzero((ends[:-1] == 1) & rows.follows[1:])
    if len(outlived):
        yield (
            f"data.ends says that nothing follows row {rows.frame.index[outlived[0]]}, but its "
            f"unit has a row in the next period ({len(outlived):,} such rows). Correct data.ends, "
            "or drop the later rows with data.keep."
        )


def coarse_bins(variables: Variables, used: np.ndarray, state: np.ndarray) -> Iterator[str]:
    """Test whether, within a state, a binned variable's own value still predicts the choice."""
    actions, visits = variables[ACTION].codes[used], np.bincount(state).clip(1)
    coarse = []
    for name, variable in variables.items():
        if variable.edges is None:
            continue
        values = pd.Series(variable.values[used])
        gaps = (values - values.groupby(state).transform("mean")).fillna(0).to_numpy()
        gaps = np.where(abs(gaps) > 1e-12 * abs(variable.levels).max(), gaps, 0)
        spreads, scores = np.bincount(state, gaps**2) * visits / (visits - 1).clip(1), [0.0]
        for code in np.unique(actions):
            shares = np.bincount(state, actions == code) / visits
            if variance := spreads @ (shares * (1 - shares)):
                scores.append(abs(gaps[actions == code].sum()) / variance**0.5)
        if max(scores) > _BIN_Z:
            coarse.append(f"'{name}' (z = {max(scores):.1f})")
    if coarse:
        yield (
            f"Differences within the bins of {', '.join(coarse)} still predict the choices, so the "
            "bins may bias the estimate. Use continuous: true in their place, or more bins. See "
            "docs/continuous.md."
        )
