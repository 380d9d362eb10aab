"""Put a panel's rows in order, and find which follow one another."""

from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.files.dates import stata_weeks
from ddc_lightning.errors import InputError, require_choice

_CALENDAR = {"day": "D", "weekday": "B", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
_SHORTEST_MONTH = np.timedelta64(28, "D")


def check_period(period: Any) -> None:
    if isinstance(period, str):
        require_choice("data.period", period, _CALENDAR)
    elif period is not None and not (isinstance(period, int | float) and period > 0):
        raise InputError(
            f"data.period must be a positive number or one of {', '.join(_CALENDAR)}, "
            f"not {period!r}."
        )


def follows_previous(
    units: pd.Series, times: pd.Series, period: Any, same_unit: np.ndarray
) -> np.ndarray:
    """Return which rows come exactly one period after the row above, where `same_unit` holds.

    The rows are sorted by unit and time. By default, a period is the commonest distance.
    """
    distances = np.diff(_clock(times, same_unit, period))

    def refuse(at_fault: np.ndarray, problem: str) -> None:
        firsts = np.flatnonzero(same_unit & at_fault)
        examples = "; ".join(
            f"{units.name} {units.iloc[at]} at {_spell(times.iloc[at])} and "
            f"{_spell(times.iloc[at + 1])} (rows {units.index[at]} and {units.index[at + 1]})"
            for at in firsts[:3]
        )
        if examples:
            raise InputError(problem.format(f"{examples}; {len(firsts):,} in all"))

    refuse(
        distances == 0,
        "A unit has two rows for one period: {}. Remove the duplicates, select rows with "
        "data.keep, or check data.unit and data.time. If each row is an alternative, set "
        "data.chosen.",
    )
    if not same_unit.any():
        return np.zeros(len(units), bool)
    step = 1 if isinstance(period, str) else period or _commonest(distances[same_unit])
    one_step = np.abs(distances - step) <= 0.02 * step  # admits 2020.083, 2020.167
    refuse(
        (distances < step) & ~one_step,
        "Some rows are less than one period apart: {}. Correct them, or set data.period to "
        f"{', '.join(_CALENDAR)} or the distance between period numbers.",
    )
    return np.append(False, same_unit & one_step)


def _clock(times: pd.Series, same_unit: np.ndarray, period: Any) -> np.ndarray:
    """Return the times as numbers, on a scale where all periods are equally long."""
    dated = times.dtype.kind == "M"
    if period is not None and dated != isinstance(period, str):
        raise InputError(
            f"data.period={period} does not suit column '{times.name}', which holds "
            + ("dates. Name a calendar period." if dated else "numbers. Give a number.")
        )
    if not dated:
        return times.to_numpy()
    if period == "weekday":
        return np.busday_count(np.datetime64("1970-01-01"), times.to_numpy("datetime64[D]"))
    if period in (None, "week") and (weeks := stata_weeks(times.to_numpy())) is not None:
        return weeks
    if period is None:
        gaps = np.diff(times.to_numpy())[same_unit]
        usual = _commonest(gaps) if len(gaps) else np.timedelta64(0, "D")
        if usual < _SHORTEST_MONTH or not (gaps % usual).any():
            return times.to_numpy("datetime64[us]").astype(np.int64)
    return pd.PeriodIndex(times, freq=_CALENDAR[period or "month"]).asi8


def _commonest(values: np.ndarray) -> Any:
    if (values == values[0]).mean() > 0.5:
        return values[0]
    codes, distinct = pd.factorize(values, sort=True)
    return distinct[np.bincount(codes).argmax()]


def _spell(time: Any) -> str:
    return str(time).removesuffix(" 00:00:00").removesuffix(".0")
