"""Draw a panel from an estimated model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

from ddc_lightning.errors import InputError, require_count
from ddc_lightning.first_stage.space import StateSpace
from ddc_lightning.mdp.bellman import Solution, solve_bellman
from ddc_lightning.mdp.factored import ACTION, FactoredTransitions
from ddc_lightning.mdp.simulation import simulate_panel
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.mdp.transitions import draw_rows
from ddc_lightning.results.result import Result


def simulate(result: Result, units: int = 100, periods: int = 100, seed: int = 0) -> pd.DataFrame:
    """Return the columns unit, period, the state variables and action, with their labels.

    Units and periods count from 1. First states are drawn from those in the data. If the model
    ends, they are drawn from the units' first states, and a unit has no rows after its end.

    Examples:
        >>> from ddc_lightning import LinearUtility, Problem, estimate
        >>> problem = Problem(np.ones((2, 1, 1)), [[75, 25]], beta=0.9)
        >>> result = estimate(problem, LinearUtility([[[0], [-1]]], ["cost"]))
        >>> simulate(result, units=3, periods=2).shape
        (6, 4)
    """
    require_one_model(result)
    require_count("units", units)
    require_count("periods", periods)
    require_count("seed", seed, minimum=0)
    problem, layout = result.problem, result.layout
    beta = layout.beta(result.cells, problem.beta)
    solution = solve_bellman(problem, layout.utilities(result.cells), beta=beta).checked()
    start = problem.counts.sum(1) if problem.ends is None else problem.entries
    if (space := StateSpace.of(problem)) and space.continuous:
        generator = seeded(seed)
        first = problem.states.sample(
            units, replace=True, weights=start.numpy(), random_state=generator
        )
        rows = pd.concat(_continuous_rows(result, space, solution, first, periods, generator))
        return rows.sort_values("unit", kind="stable", ignore_index=True)
    rows = simulate_panel(problem.transitions, solution.policy, start, units, periods, seed)
    states = problem.states.iloc[rows["state"]].reset_index(drop=True)
    actions = pd.DataFrame({ACTION: np.array(problem.actions)[rows["action"]]})
    return pd.concat([rows[["unit", "period"]] + 1, states, actions], axis=1)


def require_one_model(result: object) -> None:
    if not isinstance(result, Result):
        raise InputError(
            f"result must be a Result, not a {type(result).__name__}. Open a run with "
            "Result.load(folder). With latent types, take one of them: result.types[0]."
        )


def _continuous_rows(
    result: Result,
    space: StateSpace,
    solution: Solution,
    states: pd.DataFrame,
    periods: int,
    generator: np.random.Generator,
) -> Iterator[pd.DataFrame]:
    """Yield each period's rows. Units keep their own values, and never jump to a node."""
    problem, study = result.problem, result.saved_study
    if study is None or not study.was_estimated:
        raise InputError("Continuous variables can be simulated only with a study's own terms.")
    units, states = np.arange(1, len(states) + 1), states.reset_index(drop=True)
    for period in range(1, periods + 1):
        available = space.availability(states)
        future = space.continuation(problem, states, solution.relative_values)
        values = study.utilities_at(states, available)(result.cells) + solution.beta * future
        values = values.masked_fill(~torch.from_numpy(available), -1e100)
        actions = draw_rows(problem.shocks.probabilities(values).numpy(), generator)
        labels = pd.DataFrame({"unit": units, "period": period})
        yield pd.concat([labels, states], axis=1).assign(action=np.array(problem.actions)[actions])
        if (ends := space.endings(states)) is not None:
            stays = generator.random(len(states)) >= ends[np.arange(len(states)), actions]
            units, actions, states = (
                units[stays],
                actions[stays],
                states[stays].reset_index(drop=True),
            )
        if not len(units):
            return
        states = _moved(result, space, states, actions, generator)


def _moved(
    result: Result,
    space: StateSpace,
    states: pd.DataFrame,
    actions: np.ndarray,
    generator: np.random.Generator,
) -> pd.DataFrame:
    problem, pairs = result.problem, states.assign(action=space.column(ACTION, actions))
    grid, numbers = problem.transitions.grid, space.numbers(states)
    assert isinstance(grid, FactoredTransitions)
    visits = problem.counts.sum(1).numpy()
    fresh = generator.choice(len(visits), len(states), p=visits / visits.sum())
    moved = {name: problem.states[name].to_numpy()[fresh] for name in space.drawn}
    for name, motion in space.motions.items():
        nodes = space.levels[name]
        moved[name] = motion.draw(pairs, space.levels, generator).clip(nodes[0], nodes[-1])
        # A discrete variable's law is known at the nodes, so it takes one of the two nearest.
        place = np.interp(states[name], nodes, np.arange(len(nodes))) + generator.random(
            len(states)
        )
        numbers += place.astype(int).clip(max=len(nodes) - 1) * grid.strides[name]
    for name in (name for name in space.names if name not in moved):
        moved[name] = space.column(name, grid.draw(name, numbers, actions, generator))
    return pd.DataFrame(moved)[space.names]
