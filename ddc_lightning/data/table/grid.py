"""Choose a study's grid: the nodes of its continuous variables, and the states to keep."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ddc_lightning.data.table.spec import StateSpec
from ddc_lightning.data.table.variables import Variable, row_frame, too_many_states
from ddc_lightning.first_stage import motion
from ddc_lightning.first_stage.continuous import Motion, spaced_nodes
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.fresh import sampled_rows
from ddc_lightning.first_stage.space import StateSpace, reachable
from ddc_lightning.mdp.factored import Factor, FactoredTransitions
from ddc_lightning.mdp.tensors import seeded

_NODES = {1: 41, 2: 15, 3: 10, 4: 7}  # for each of so many persistent variables
_FEWEST_NODES = 5
_USUAL_ROWS = 40_000
_DRAWS, _FEWEST_DRAWS = 1000, 40
_USUAL_STATES = 20_000  # defaults shrink to keep the grid within this
_PATHS, _PERIODS_AHEAD = 2000, 20
_FEW_OUTCOMES = 8
_SMALL_GRID = 1000


def continuous_kinds(specs: Sequence[StateSpec], static: bool) -> tuple[list[str], list[str]]:
    """Return the persistent variables, and those that are drawn afresh and move nothing else.

    A `static` model ignores the future, so it does without laws that would be costly.
    """
    continuous = [each for each in specs if each.continuous]
    parents = {name for each in specs for name in each.parents}
    drawn = [x.name for x in continuous if not (x.parents or x.rule or x.name in parents)]
    persistent = [each.name for each in continuous if each.name not in drawn]
    needed = {name for each in specs if not each.continuous for name in each.parents}
    if static and len(persistent) > 3 and not needed.intersection(persistent):
        return [], [each.name for each in continuous]
    return persistent, drawn


def unfitted_motion(spec: StateSpec, variable: Variable) -> Motion:
    if spec.rule is not None:
        return Motion(spec.name, spec.rule, [], [])
    text = spec.name
    if spec.reset is not None:
        target = variable.levels[0] if spec.reset_to is None else spec.reset_to
        text = f"where({spec.reset.text}, {target}, {spec.name})"
    origin = Expression(f"{spec.key}.reset", text) if spec.increments else None
    return Motion(spec.name, origin, spec.given, [])


def with_nodes(
    space: StateSpace,
    specs: Sequence[StateSpec],
    variables: Mapping[str, Variable],
    rows: np.ndarray,
    refinement: float,
) -> StateSpace:
    """Give the continuous variables their levels. The space's laws say where they can go."""
    settings, levels = {spec.name: spec for spec in specs}, dict(space.levels)
    nodes, draws = _counts(space, len(rows))
    ranges = _ranges(space, variables, rows)
    for name in space.persistent:
        low, high = settings[name].edges or ranges[name]
        count = round(((settings[name].nodes or nodes) - 1) * refinement) + 1
        values = variables[name].values
        levels[name] = spaced_nodes(values[~np.isnan(values)], low, high, count)
    if space.drawn:
        count = max(settings[name].nodes or 0 for name in space.drawn) or draws
        values = drawn_values(space, variables)[1]
        sample = sampled_rows(values, min(round(count * refinement**2), len(values)))
        levels |= dict(zip(space.drawn, sample.T, strict=True))
    return replace(space, levels=levels)


def drawn_values(
    space: StateSpace, variables: Mapping[str, Variable]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that hold any variable that is drawn afresh, and their (n, d) values."""
    rows = np.flatnonzero(np.any([variables[name].codes >= 0 for name in space.drawn], 0))
    return rows, np.column_stack([variables[x].filled().values[rows] for x in space.drawn])


def _counts(space: StateSpace, n_rows: int) -> tuple[int, int]:
    """Return the default numbers of nodes for each persistent variable, and of draws."""
    discrete = math.prod(len(space.levels[x]) for x in space.names if x not in space.continuous)
    # A cubic errs by the fourth power of the spacing, and an estimate by one over the root of n.
    growth = max(1, n_rows / _USUAL_ROWS) ** (1 / 8)
    nodes = round(growth * _NODES.get(len(space.persistent), _FEWEST_NODES))
    draws = min(_DRAWS, 250 * len(space.drawn)) or 1
    while discrete * nodes ** len(space.persistent) * draws > _USUAL_STATES:
        if draws > max(_FEWEST_DRAWS, 8 * nodes * bool(space.persistent)):
            draws = round(0.8 * draws)
        elif nodes > _FEWEST_NODES:
            nodes -= 1
        else:
            break
    return nodes, draws


def _ranges(
    space: StateSpace, variables: Mapping[str, Variable], rows: np.ndarray
) -> dict[str, tuple[float, float]]:
    """Widen each variable's range to where it would drift if units kept to their actions.

    A range at most doubles on each side. It never crosses 0 or 1 if the data do not, since a term
    such as log(price) or log(1 − share) may have no value beyond.
    """
    generator = seeded(0)
    filled = {name: each.filled() for name, each in variables.items()}
    pairs = row_frame(filled, generator.choice(rows, _PATHS))
    ranges = {name: tuple(variables[name].levels) for name in space.persistent}
    bounds = {
        name: (
            low / 10 if low >= 0 else 2 * low - high,
            high if 0 <= low < high <= 1 else 2 * high - low,
        )
        for name, (low, high) in ranges.items()
    }
    for _ in range(_PERIODS_AHEAD if ranges else 0):
        moved = {x: law.draw(pairs, space.levels, generator) for x, law in space.motions.items()}
        pairs = pairs.assign(**{name: values.clip(*bounds[name]) for name, values in moved.items()})
        for name, (low, high) in ranges.items():
            below, above = np.quantile(moved[name], [0.01, 0.99])
            floor = 0 if below == 0 else bounds[name][0]  # a reset to zero
            ranges[name] = min(low, max(below, floor)), max(high, min(above, bounds[name][1]))
    return ranges


def known_factors(specs: Sequence[StateSpec], space: StateSpace) -> dict[str, Factor]:
    """Return the tables of the discrete variables whose laws are given."""
    factors = {}
    for spec in specs:
        if spec.probability is not None:
            factors[spec.name] = motion.probability_factor(
                spec.name, spec.probability, space.levels
            )
        elif spec.rule is not None and not spec.continuous:
            factors[spec.name] = motion.rule_factor(spec.name, spec.rule, space.levels)
    return factors


def bounded_variables(known: Mapping[str, Factor]) -> list[str]:
    """Return the variables that have few next levels. Following the others would cost too much."""
    return [x for x, f in known.items() if (f.table > 0).sum(-1).mean() <= _FEW_OUTCOMES]


def kept_states(
    space: StateSpace, known: Mapping[str, Factor], seen: pd.DataFrame, limit: int, exact: bool
) -> np.ndarray | None:
    """Return the numbers of the states that those `seen` lead to, or None to keep the whole grid.

    A grid is quicker than a list of most of its states, unless the list must be `exact`.
    """
    size = math.prod(space.sizes.values())
    if size <= limit and not exact and (space.ends is None or size <= _SMALL_GRID):
        return None
    if size >= 2**62:
        raise too_many_states(space.sizes, limit)
    anywhere = {name: Factor([], np.full(count, 1 / count)) for name, count in space.sizes.items()}
    grid = FactoredTransitions(anywhere | {x: known[x] for x in space.bounded}, space.n_actions)
    numbers = reachable(space, grid, space.numbers(seen), limit)
    if numbers is None:
        raise too_many_states(space.sizes, limit)
    if exact and space.ends is not None and 2 * len(numbers) > size > _USUAL_STATES:
        exact = False
    return None if len(numbers) > (size - 1 if exact else size / 2) else numbers
