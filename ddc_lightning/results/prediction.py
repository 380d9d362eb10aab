"""Choice probabilities for new rows."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ddc_lightning.errors import InputError, emit
from ddc_lightning.first_stage.expressions import describe
from ddc_lightning.first_stage.levels import is_numeric
from ddc_lightning.first_stage.placing import as_level_values, corners
from ddc_lightning.first_stage.space import StateSpace
from ddc_lightning.mdp.shocks import UNAVAILABLE

if TYPE_CHECKING:
    from ddc_lightning.data.table.description import Study
    from ddc_lightning.results.result import Result

_SAME = 1e-9
_NUDGE, _JUMP = 1e-10, 1e-4
_TRIED_NUMBERS = 7


def predict(result: "Result", frame: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame) or not len(frame):
        raise InputError(
            "predict needs a DataFrame with at least one row, such as "
            "pd.DataFrame({'price': [2.5]})."
        )
    if study := result.saved_study:
        from ddc_lightning.data.table.new_states import states_of  # imports the file readers

        states = states_of(study, frame)
    else:
        states = _own_columns(result, frame)
    labels = frame.index[states.index]
    states = states.reset_index(drop=True)
    blank = states.isna().any(axis=1).to_numpy()
    policy = np.empty((len(states), result.problem.n_actions))
    if not blank.all():
        policy[~blank] = _policy_at(result, states[~blank])
    if (absent := np.isnan(policy[~blank]).any(1)).any():
        raise InputError(
            f"Row {labels[~blank][absent][0]} has {describe(states[~blank][absent])}, which is no "
            "state of the model: these values are never reached together. Drop such rows."
        )
    if blank.any():
        policy[blank] = _despite_blanks(result, states[blank])
    if (unknown := np.isnan(policy).any(1)).any():
        names = ", ".join(map(str, states.columns[states[unknown].isna().any()]))
        emit(
            [
                f"{unknown.sum():,} of {len(states):,} rows lack {names}, and so have no "
                f"prediction. The first is row {labels[unknown][0]}."
            ]
        )
    return pd.DataFrame(policy, labels, result.problem.actions)


def _own_columns(result: "Result", frame: pd.DataFrame) -> pd.DataFrame:
    """Without a study, rows are given as `problem.states` has them."""
    states = {}
    for name, values in result.problem.states.items():
        if name not in frame:
            needed = ", ".join(map(str, result.problem.states.columns))
            raise InputError(f"The rows have no column '{name}'. This model needs {needed}.")
        levels = np.asarray(values.drop_duplicates().sort_values())
        states[name] = as_level_values(str(name), frame[name], levels, between=False)
    return pd.DataFrame(states)


def _policy_at(result: "Result", states: pd.DataFrame) -> np.ndarray:
    """Return (n, A) probabilities, which are NaN where a row is no state of the model."""
    space, states = StateSpace.of(result.problem), states.reset_index(drop=True)
    if space and space.continuous:
        return _policy_between_states(result, space, states)
    known = pd.MultiIndex.from_frame(result.problem.states)
    if not known.is_unique:
        raise InputError("predict cannot tell this model's states apart: label each distinctly.")
    positions = known.get_indexer(pd.MultiIndex.from_frame(states[known.names]))
    policy = np.where(positions[:, None] < 0, np.nan, result.policy.cpu().numpy()[positions])
    if space and (between := np.any([~states[x].isin(space.levels[x]) for x in states], 0)).any():
        others = states[between].reset_index(drop=True)
        policy[between] = _policy_between_states(result, space, others)
    return policy


def _policy_between_states(result: "Result", space: StateSpace, states: pd.DataFrame) -> np.ndarray:
    """Take each row's own utilities, and interpolate what follows it."""
    problem, study, solution = result.problem, result.saved_study, result.solution
    if not (study and study.was_estimated):
        raise InputError(
            f"To predict at {describe(states)}, the study's own utility is needed, and another "
            "was estimated. result.policy has the probabilities in the model's states."
        )
    available = space.availability(states)
    if not available.any(1).all():
        raise InputError(f"No action is available at {describe(states[~available.any(1)])}.")
    discrete = [x for x in states if x not in space.continuous and is_numeric(space.levels[x])]
    around, weights = corners(states, {name: space.levels[name] for name in discrete})
    rows, around = around.index.to_numpy(copy=True), around.reset_index(drop=True)
    future = solution.beta * space.continuation(problem, around, solution.relative_values)
    values = study.utilities_at(states, available)(result.cells)
    values.index_add_(
        0, values.new_tensor(rows).long(), values.new_tensor(weights)[:, None] * future
    )
    if (split := weights < 1).any():
        own = states.iloc[rows[split]].reset_index(drop=True)
        _require_smooth(result, study, own, around[split], available[rows[split]], discrete)
        gains = pd.DataFrame((future - future[:, :1]).cpu().numpy()).groupby(rows)
        if (rough := (gains.max() - gains.min()).max(axis=1) > _SAME).any():
            emit(
                [
                    f"{rough.sum():,} rows lie between the model's levels, first "
                    f"{describe(states[rough])}. What follows them is interpolated."
                ]
            )
    masked = values.masked_fill(values.new_tensor(available) == 0, UNAVAILABLE)
    return problem.shocks.probabilities(masked).cpu().numpy()


def _require_smooth(
    result: "Result",
    study: "Study",
    states: pd.DataFrame,
    neighbours: pd.DataFrame,
    available: np.ndarray,
    numbers: list[str],
) -> None:
    """Refuse a value between levels that the utility treats as categories, as C(price) does."""
    at = neighbours.reset_index(drop=True)
    beside = at.assign(**{x: at[x] + _NUDGE * (states[x] - at[x]) for x in numbers})
    here, there = (study.utilities_at(x, available)(result.cells) for x in (at, beside))
    if (jumps := ((here - there).abs() > _JUMP).any(1).cpu().numpy()).any():
        raise InputError(
            f"The model cannot place {describe(states[jumps])}: it lies between levels, and the "
            f"utility jumps at {describe(at[jumps])}. Use one of the levels."
        )


def _despite_blanks(result: "Result", states: pd.DataFrame) -> np.ndarray:
    """Answer where a blank does not matter, as the price of an action that is not on offer."""
    tried = {}
    for name in states.columns[states.isna().any()]:
        levels = np.unique(result.problem.states[name].dropna())
        spaced = np.linspace(0, len(levels) - 1, _TRIED_NUMBERS).astype(int)
        tried[name] = levels[spaced] if is_numeric(levels) and len(levels) > 50 else levels
    count = max(map(len, tried.values()))
    fills = [{name: x[k % len(x)] for name, x in tried.items()} for k in range(count)]
    policies = _policy_at(result, pd.concat([states.fillna(fill) for fill in fills]))
    policies = policies.reshape(count, len(states), -1)
    lowest, highest = np.fmin.reduce(policies), np.fmax.reduce(policies)
    return np.where((highest - lowest).max(1, keepdims=True) < _SAME, lowest, np.nan)
