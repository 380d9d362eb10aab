"""Find the level of each value in new rows, and name a value that has none."""

import numpy as np
import pandas as pd

from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.levels import as_number, find_level, is_numeric

_SINGLE_PRECISION = 1e-7


def level_codes(name: str, values: pd.Series, levels: np.ndarray) -> np.ndarray:
    """Return each value's position in `levels`, or −1 where it is missing."""
    codes, distinct = pd.factorize(values)
    positions = []
    for code, value in enumerate(distinct):
        if is_numeric(levels) and (number := as_number(value)) is not None:
            nearest = levels[np.abs(levels.astype(float) - number).argmin()]
            value = nearest if abs(nearest - number) <= _SINGLE_PRECISION * abs(number) else value
        try:
            positions.append(find_level(f"value of {name}", value, levels))
        except InputError as error:
            row = values.index[codes == code][0]
            raise InputError(f"The model has no state for row {row}. {error}") from None
    return np.array([*positions, -1])[codes]
