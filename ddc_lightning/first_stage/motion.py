"""Laws of motion of one state variable: frequencies, increments and known rules.

A table has one axis for each parent, and a last one for tomorrow's level. The estimators take a
table of counts, and return one of probabilities.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.evaluation import labels_from
from ddc_lightning.first_stage.expressions import Expression, describe
from ddc_lightning.first_stage.levels import as_column, combinations, find_level, is_numeric
from ddc_lightning.mdp.factored import ACTION, Factor
from ddc_lightning.mdp.interpolated import cubic_weights
from ddc_lightning.mdp.transitions import ROW_SUM_TOLERANCE

MAX_TABLE_ENTRIES = 30_000_000
_PLAUSIBLE = 0.02  # of the commonest move
_ENTRIES_AT_ONCE = 200_000
NEXT = "next"
Levels = Mapping[str, np.ndarray]


def table_shape(name: str, parents: Sequence[str], levels: Levels) -> tuple[int, ...]:
    shape = tuple(len(levels[axis]) for axis in (*parents, name))
    if math.prod(shape) > MAX_TABLE_ENTRIES:
        raise InputError(
            f"The transition of '{name}' given {', '.join(parents)} has {math.prod(shape):,} "
            f"entries ({' × '.join(map(str, shape))}), and the limit is {MAX_TABLE_ENTRIES:,}. "
            "Use fewer levels, or let it depend on fewer variables."
        )
    return shape


def aligned(table: np.ndarray, axes: Sequence[str], target: Sequence[str]) -> np.ndarray:
    """Arrange the leading `axes` of `table` so that they broadcast against `target`."""
    order = sorted(range(len(axes)), key=lambda axis: target.index(axes[axis]))
    moved = table.transpose(*order, *range(len(axes), table.ndim))
    return np.expand_dims(moved, [at for at, name in enumerate(target) if name not in axes])


def frequency_table(
    counts: np.ndarray, name: str, parents: Sequence[str], ordered: bool
) -> np.ndarray:
    """Return sample frequencies, with a fallback for parents that are never seen together.

    The fallback pools over the other state variables, the last first. If the variable's own level
    is never seen with the action either, see `_borrow`.
    """
    others = [axis for axis, parent in enumerate(parents) if parent not in (name, ACTION)]
    filled = _pooled_where_empty(counts, others)
    if name in parents:
        core = counts.sum(tuple(others), keepdims=True)
        by_action = np.moveaxis(core, list(parents).index(name), -2)
        for index in np.ndindex(by_action.shape[:-2]):
            by_action[index] = _borrow(by_action[index], ordered)
    else:
        core = counts.sum(tuple(range(len(parents))), keepdims=True)
    filled = np.where(filled.any(-1, keepdims=True), filled, core)
    return filled / filled.sum(-1, keepdims=True)


def _pooled_where_empty(counts: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    filled = pooled = counts
    for axis in reversed(axes):
        pooled = pooled.sum(axis, keepdims=True)
        filled = np.where(filled.any(-1, keepdims=True), filled, pooled)
    return filled


def _borrow(counts: np.ndarray, ordered: bool) -> np.ndarray:
    """Fill the empty rows of one action's (today, tomorrow) counts.

    A variable that mostly stays put does so there too. Otherwise a number moves as its nearest
    seen level does, and a label as all seen levels do together.
    """
    seen = counts.sum(1) > 0
    if np.trace(counts) >= counts.sum() / 2:
        fallback = np.eye(len(counts))
    elif ordered:
        distances = abs(np.arange(len(counts))[:, None] - np.flatnonzero(seen))
        fallback = counts[seen][distances.argmin(1)]
    else:
        fallback = counts.sum(0)
    return np.where(seen[:, None], counts, fallback)


def plausible_moves(
    counts: np.ndarray, table: np.ndarray, own: int | None, ordered: bool, rows: np.ndarray
) -> np.ndarray:
    """Spread one imagined observation over the next levels of each of the table's flat `rows`.

    Half follows the fallback in `table`. Half moves as all seen rows do: by their steps if the
    variable is a number and axis `own` is its level today, and else to their levels.
    """
    size = counts.shape[-1]
    today = np.unravel_index(rows, counts.shape[:-1])[own] if own is not None else 0 * rows
    moves = counts if own is None else np.moveaxis(counts, own, -2)
    moves = moves.reshape(-1, 1 if own is None else size, size).sum(0)
    if own is not None and ordered:
        moves = increment_table(moves)
    elif own is not None:
        moves = _borrow(moves, ordered)
    pooled = np.where(moves >= _PLAUSIBLE * moves.max(1, keepdims=True), moves, 0)[today]
    return (table.reshape(-1, size)[rows] + pooled / pooled.sum(1, keepdims=True)) / 2


def increment_table(counts: np.ndarray) -> np.ndarray:
    """Map (…, origin, tomorrow) counts to moves by a number of levels that ignores the origin.

    Leading axes have their own distributions, and are pooled, the last first, where empty.
    """
    steps = step_shares(counts)
    size = counts.shape[-1]
    table = (
        step_loading(np.arange(size), np.zeros(size, int), size) @ steps.reshape(-1, 2 * size - 1).T
    )
    return table.T.reshape(counts.shape)


def step_shares(counts: np.ndarray) -> np.ndarray:
    """Map (…, origin, tomorrow) counts of L levels to the shares of the steps 1 − L, …, L − 1."""
    size, n_given = counts.shape[-1], counts.ndim - 2
    flat = _pooled_where_empty(counts.reshape(*counts.shape[:-2], -1), range(n_given))
    shares = [_steps(cell) for cell in flat.reshape(-1, size, size)]
    return np.reshape(shares, (*counts.shape[:-2], -1))


def step_loading(origins: np.ndarray, groups: np.ndarray, size: int) -> sparse.csr_array:
    """Return the map from each group's shares of the steps to a flat table of `size` levels.

    Row r of the table moves from level `origins[r]` by the steps of `groups[r]`.
    """
    steps = np.arange(2 * size - 1)
    reached = (origins[:, None] + steps - size + 1).clip(0, size - 1)
    entries = np.arange(len(origins))[:, None] * size + reached
    columns = groups[:, None] * len(steps) + steps
    return sparse.csr_array((np.ones(entries.size), (entries.ravel(), columns.ravel())))


def _steps(counts: np.ndarray) -> np.ndarray:
    """Estimate P(step ≤ d) from the origins where an end of the range does not hide it.

    A move to the top level may have been a longer one cut short, so plain frequencies of the
    steps would be biased towards zero.
    """
    size = len(counts)
    origin, level = np.indices((size, size - 1))
    step = level - origin + size - 1
    at_most = np.bincount(step.ravel(), counts.cumsum(1)[:, :-1].ravel())
    trials = np.bincount(step.ravel(), counts.sum(1)[origin].ravel())
    known = np.flatnonzero(trials)
    if not len(known):
        return np.ones(1)
    from scipy.optimize import isotonic_regression  # slow to import, and seldom needed

    shares = isotonic_regression(at_most[known] / trials[known], weights=trials[known]).x
    cumulative = np.interp(np.arange(len(trials)), known, shares.clip(0, 1), left=0, right=1)
    return np.diff(cumulative, prepend=0, append=1).clip(min=0)


def evaluated(expression: Expression, frame: pd.DataFrame, levels: Levels) -> pd.Series:
    """Evaluate on some states, in which not every level need occur."""
    expression.require_names(frame.columns)
    size = max((len(levels[name]) for name in expression.names), default=0)
    columns = {}
    for name in expression.names:
        every = np.resize(levels[name], size)
        if is_numeric(every):
            columns[name] = np.append(frame[name].to_numpy(), every)
        else:
            codes, seen = pd.factorize(frame[name])
            codes = pd.Index(levels[name], dtype=object).get_indexer(seen.astype(object))[codes]
            columns[name] = labels_from(
                np.append(codes, np.arange(size) % len(levels[name])), levels[name]
            )
    whole = pd.DataFrame(columns, index=range(len(frame) + size))
    return expression.defined_on(whole, whole.index < len(frame)).iloc[: len(frame)]


def probability_factor(name: str, probability: Expression, levels: Levels) -> Factor:
    """Return the factor in which `probability` is the chance of each level `next`."""
    probability.require_names([*levels, NEXT])
    parents = [axis for axis in levels if axis in probability.names]
    shape = table_shape(name, parents, levels)
    today = combinations({axis: levels[axis] for axis in parents})
    table = np.empty((len(today), shape[-1]))
    for first in range(0, len(today), height := 1 + _ENTRIES_AT_ONCE // shape[-1]):
        rows = np.arange(first, min(first + height, len(today)))
        moves = today.take(rows.repeat(shape[-1])).reset_index(drop=True)
        moves[NEXT] = as_column(np.tile(levels[name], len(rows)))
        chances = evaluated(probability, moves, {**levels, NEXT: levels[name]})
        if not is_numeric(chances):
            raise probability.error("This must be a number or a condition, not a label.")
        if (negative := chances.to_numpy() < -1e-12).any():
            raise probability.error(f"It is negative at {describe(moves[negative])}.")
        table[rows] = chances.to_numpy().reshape(len(rows), -1).clip(min=0)
    sums = table.sum(1)
    if (wrong := abs(sums - 1) > ROW_SUM_TOLERANCE).any():
        raise probability.error(
            f"Over the levels of next it sums to {sums[wrong][0]:.7g} at {describe(today[wrong])}, "
            "and must sum to one. At the last level, add the chance of moving beyond it."
        )
    return Factor(parents, (table / sums[:, None]).reshape(shape))


def rule_factor(
    name: str, rule: Expression, levels: Levels, base: Factor | None = None, smooth: bool = False
) -> Factor:
    """Return the factor in which tomorrow's `name` is the value of `rule`.

    With a `base`, the rule may use `next`: the level that `base` would have drawn. If `smooth`,
    the levels are nodes of a continuous variable.
    """
    parents, values, rows, weights = _outcomes(name, rule, levels, base)
    shape = table_shape(name, parents, levels)
    table = np.zeros((math.prod(shape[:-1]), shape[-1]))
    if smooth and is_numeric(values):
        near, shares = cubic_weights(values.to_numpy(), levels[name])
        np.add.at(table, (rows[:, None], near), weights[:, None] * shares)
    else:
        for level, share in _lottery(name, rule, values, levels[name]):
            np.add.at(table, (rows, level), weights * share)
    return Factor(parents, table.reshape(shape))


def overshoot(
    name: str, rule: Expression, levels: Levels, base: Factor
) -> tuple[np.ndarray, np.ndarray]:
    """Return the chance of passing the levels, and the mean excess, in each row of the table."""
    _, values, rows, weights = _outcomes(name, rule, levels, base)
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
    excess = np.nan_to_num(abs(numbers - numbers.clip(levels[name].min(), levels[name].max())))
    beyond = excess > 1e-9 * np.ptp(levels[name])
    return np.bincount(rows, weights * beyond), np.bincount(rows, weights * excess)


def _outcomes(
    name: str, rule: Expression, levels: Levels, base: Factor | None
) -> tuple[list[str], pd.Series, np.ndarray, np.ndarray]:
    """Return the parents, the values, and for each value its row of the table and its chance."""
    rule.require_names([*levels] if base is None else [*levels, NEXT])
    drawn = {NEXT: levels[name]} if base is not None and NEXT in rule.names else {}
    inherited = base.parents if base is not None and drawn else ()
    parents = [axis for axis in levels if axis in rule.names or axis in inherited]
    shape = table_shape(name, parents, levels)
    values = rule.defined_on(combinations({axis: levels[axis] for axis in parents} | drawn))
    weights = np.ones(len(values))
    if base is not None and drawn:
        weights = np.broadcast_to(
            aligned(np.asarray(base.table), inherited, parents), shape
        ).ravel()
    rows = np.arange(len(values)) // (shape[-1] if drawn else 1)
    return parents, values, rows, weights


def _lottery(
    name: str, rule: Expression, values: pd.Series, levels: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray | float]]:
    """Split each number between its two nearest levels, so that the mean is kept."""
    if is_numeric(values) and is_numeric(levels):
        order = np.argsort(levels)
        position = np.interp(values, levels[order], np.arange(len(levels))).round(9)
        below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
        return [(order[below], 1 - (position - below)), (order[above], position - below)]
    codes, labels = pd.factorize(values)
    try:
        found = np.array([find_level(f"level of {name}", label, levels) for label in labels])
    except InputError as error:
        raise rule.error(str(error)) from None
    return [(found[codes], 1.0)]
