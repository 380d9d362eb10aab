"""Find the level of each value in new rows, and name a value that has none."""

import numpy as np
import pandas as pd

from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.levels import as_number, find_level, is_numeric

_SINGLE_PRECISION = 1e-7


def as_level_values(name: str, values: pd.Series, levels: np.ndarray, between: bool) -> pd.Series:
    """Return each value as `levels` has it, or blank. A number may also lie `between` two."""
    codes, distinct = pd.factorize(values)
    found = []
    for code, value in enumerate(distinct):
        try:
            found.append(_level(name, value, levels, between))
        except InputError as error:
            row = values.index[codes == code][0]
            raise InputError(f"The model has no state for row {row}. {error}") from None
    return pd.Series(np.array([*found, np.nan], float if is_numeric(levels) else object)[codes])


def _level(name: str, value: object, levels: np.ndarray, between: bool) -> object:
    if is_numeric(levels) and (number := as_number(value)) is not None:
        nearest = levels[np.abs(levels.astype(float) - number).argmin()]
        if abs(nearest - number) <= _SINGLE_PRECISION * abs(number):
            return nearest
        if between and levels.min() < number < levels.max():
            return number
    return levels[find_level(f"value of {name}", value, levels)]


def corners(states: pd.DataFrame, levels: dict[str, np.ndarray]) -> tuple[pd.DataFrame, np.ndarray]:
    """Split each row that lies between levels over its neighbours, which keep its index.

    Return them, with their weights in a linear interpolation.
    """
    weights = np.ones(len(states))
    for name, known in levels.items():
        known = np.sort(known)
        position = np.interp(states[name], known, np.arange(len(known)))
        below, share = position.astype(int), position % 1
        split = share > 0
        above = states[split].assign(**{name: known[below[split] + 1]})
        states = pd.concat([states.assign(**{name: known[below]}), above])
        weights = np.append(weights * (1 - share), (weights * share)[split])
    return states, weights
