"""The state variables of new rows, made as the study made those of its file."""

import numpy as np
import pandas as pd

from ddc_lightning.data.table import spec
from ddc_lightning.data.table.description import Study
from ddc_lightning.data.table.long import CHOICE_SET
from ddc_lightning.data.table.new_rows import new_rows
from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.variables import Variable, action_from_conditions
from ddc_lightning.errors import InputError, emit
from ddc_lightning.first_stage.binning import bin_of
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import is_numeric
from ddc_lightning.first_stage.placing import as_level_values
from ddc_lightning.mdp.factored import ACTION


def states_of(study: Study, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the values that the model sees, in the frame's order and indexed by position in it.

    A lag comes from a column with its name, if there is one, and else from the row before.
    """
    columns = {
        state.name: state.column or Expression(state.key, f"`{state.name}`")
        for state in study.states
        if state.column or state.name in frame
    }
    lags = {state.name: str(state.lag_of) for state in study.states if state.name not in columns}
    action = study.model["action"] if ACTION in lags.values() else {}
    conditions = {} if isinstance(action, str) else spec.expressions("data.action", action, "")
    if isinstance(action, str):
        columns[ACTION] = Expression("data.action", f"`{action}`")
    try:
        rows = _read(study, frame, [*columns.values(), *conditions.values()])
    except InputError as error:
        hint = f" For a lag, give its own column ({', '.join(lags)}), or the rows before." * bool(
            lags
        )
        raise InputError(f"{error}{hint}") from None
    values = {}
    for name, column in columns.items():
        variable = study.variables[name]
        raw = rows.evaluate(column, numbers=is_numeric(variable.levels))
        values[name] = _placed(name, raw.set_axis(frame.index[rows.frame.index]), variable)
    if conditions:
        codes = action_from_conditions(rows, conditions).codes
        values[ACTION] = _at(study.variables[ACTION].levels, codes)
    for name, source in lags.items():
        values[name] = values[source].shift().where(rows.follows)
    states = pd.DataFrame({state.name: values[state.name] for state in study.states})
    return states.set_axis(rows.frame.index).sort_index(kind="stable")


def _read(study: Study, frame: pd.DataFrame, used: list[Expression]) -> Rows:
    rows = new_rows(study.source, frame, used)
    if study.source["long"] and CHOICE_SET in rows.frame and CHOICE_SET not in study.variables:
        raise InputError(
            "Some periods of the new rows lack an alternative, and no period of the study's file "
            "did. Add the rows, or remove the action in a counterfactual."
        )
    return rows


def _at(levels: np.ndarray, codes: np.ndarray) -> pd.Series:
    return pd.Series(levels, dtype=levels.dtype).reindex(codes).reset_index(drop=True)


def _placed(name: str, raw: pd.Series, variable: Variable) -> pd.Series:
    if variable.edges is None and not variable.continuous:
        return as_level_values(name, raw, variable.levels, between=name != ACTION)
    numbers = pd.to_numeric(raw, errors="coerce").to_numpy(float)
    if (text := np.isnan(numbers) & raw.notna().to_numpy()).any():
        raise InputError(
            f"Row {raw.index[text][0]} has {name}={raw[text].iloc[0]}, which is no number."
        )
    low, *_, high = variable.levels if variable.edges is None else variable.edges
    if (beyond := (numbers < low) | (numbers > high)).any():
        treatment = "The model is extrapolated" if variable.continuous else "They join the end bins"
        emit(
            [
                f"{beyond.sum():,} values of {name} lie outside the estimate's range, {low:g} to "
                f"{high:g}, first {numbers[beyond][0]:g} in row {raw.index[beyond][0]}. "
                f"{treatment}."
            ]
        )
    if variable.edges is None:
        return pd.Series(numbers)
    return _at(variable.levels, bin_of(numbers, variable.edges))
