"""Make one unit, and one time, out of the columns that name them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ddc_lightning.data.files import header_key
from ddc_lightning.data.files.dates import DATE_TYPE, month_number
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.evaluation import labels_from
from ddc_lightning.first_stage.levels import as_levels, is_numeric, numbers_behind

_CALENDAR = {
    "year": ("year", "yr", "y"),
    "quarter": ("quarter", "qtr", "q"),
    "month": ("month", "mon", "mth", "mo", "m"),
    "week": ("week", "wk", "w"),
    "day": ("day", "d"),
}
_IN_A_YEAR = {"quarter": 4, "month": 12, "week": 52}
_LARGEST_EXACT = 2**53


def unit_labels(parts: Sequence[pd.Series]) -> pd.Categorical:
    """Return a label for each row, such as '7' or 'north, 7'. It is missing if a part is."""
    coded = [_coded(part) for part in parts]
    codes, labels = coded[0]
    for more, names in coded[1:]:
        present = (codes >= 0) & (more >= 0)
        places, pairs = pd.factorize(
            (codes.astype(np.int64) * len(names) + more)[present], sort=True
        )
        codes = np.full(len(codes), -1)
        codes[present] = places
        first, second = np.divmod(pairs, len(names))
        names = np.array([repr(str(name)) if "," in name else name for name in names], object)
        labels = labels[first] + ", " + names[second]
    return labels_from(codes, labels)


def _coded(part: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(part.dtype, pd.CategoricalDtype):
        return part.cat.codes.to_numpy(), part.cat.categories.to_numpy(object)
    if is_numeric(part) and part.abs().max() >= _LARGEST_EXACT:
        raise InputError(
            f"data.unit ({part.name}) is too long to be computed exactly. List its columns "
            "instead, as in unit: [town, house]."
        )
    codes, distinct = pd.factorize(part, sort=True)
    values = as_levels(distinct) if is_numeric(part) else distinct
    return codes, np.array([str(each) for each in values], object)


def joint_time(parts: Sequence[pd.Series]) -> tuple[pd.Series, dict[str, int]]:
    """Return the time that columns such as [year, quarter] spell, and notes on what was assumed."""
    if len(parts) == 1 and parts[0].dtype.kind == "M":
        return parts[0], {}
    name = ", ".join(str(part.name) for part in parts)
    numbers = [_numbers(part, whole=len(parts) > 1) for part in parts]
    roles = dict(zip(map(_role, parts), numbers, strict=True))
    if len(roles) == len(parts) > 1 and _is_calendar(roles):
        return _dates(roles, name).rename(name), {}
    time, notes = numbers[0], {}
    for coarse, fine in zip(parts, numbers[1:], strict=False):
        time, size = _finer(time, fine, _role(fine) if _role(coarse) == "year" else None)
        notes[f"Values of {fine.name} in each {coarse.name}"] = size
    return time.rename(name), notes


def _role(part: pd.Series) -> str | None:
    key = header_key(str(part.name))
    return next((role for role, words in _CALENDAR.items() if key in words), None)


def _numbers(part: pd.Series, whole: bool) -> pd.Series:
    if part.dtype.kind == "O":
        codes, labels = pd.factorize(part)
        numbers = numbers_behind(labels)
        if numbers is None:
            numbers = np.array([_period_in(label, part) for label in labels], float)
        part = pd.Series(np.append(numbers, np.nan)[codes], part.index, name=part.name)
    if not is_numeric(part) or (whole and (part.dropna() % 1 != 0).any()):
        raise InputError(f"data.time: '{part.name}' must hold whole numbers, as one of several.")
    return part


def _period_in(label: str, part: pd.Series) -> int:
    numbered = re.fullmatch(r"[qmwh]?(\d{1,9})", label, re.IGNORECASE | re.ASCII)
    number = int(numbered[1]) if numbered else month_number(label)
    if number is None:
        raise InputError(
            f"data.time: '{part.name}' must hold numbers, dates or the names of months, and row "
            f"{part.index[(part == label).argmax()]} has {label!r}."
        )
    return number


def _is_calendar(roles: dict[str | None, pd.Series]) -> bool:
    if set(roles) not in ({"year", "quarter"}, {"year", "month"}, {"year", "month", "day"}):
        return False
    counted_from_one = all(part.min() >= 1 for part in roles.values())
    return counted_from_one and 1700 < roles["year"].min() <= roles["year"].max() < 2250


def _dates(roles: dict[str | None, pd.Series], name: str) -> pd.Series:
    month = roles["month"] if "month" in roles else 3 * roles["quarter"] - 2
    day = roles.get("day", 0 * month + 1)
    present = (roles["year"] + month + day).notna().to_numpy()
    parts = (roles["year"], month.clip(upper=13), day.clip(upper=32))
    years, months, days = (np.where(present, part, 1).astype(int) for part in parts)
    starts = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    dates = starts.astype("datetime64[D]") + days - 1
    wrong = (months > 12) | (dates.astype("datetime64[M]") != starts)
    if wrong.any():
        raise InputError(
            f"data.time: row {month.index[wrong.argmax()]} is not a date of the calendar in "
            f"{name}. Correct it, or give the time as an expression."
        )
    return pd.Series(dates.astype(DATE_TYPE), month.index).where(present)


def _finer(time: pd.Series, fine: pd.Series, role: str | None) -> tuple[pd.Series, int]:
    """Count the periods on, with `fine` running through its whole range in each step of `time`."""
    low, high = fine.min(), fine.max()
    if role == "week" and low >= 1 and high == 53:  # only some years have a 53rd
        long_years = np.unique(time[fine == 53])
        return 52 * time + np.searchsorted(long_years, time) + fine, 52
    size = int(max(np.nan_to_num(high - low + 1), _IN_A_YEAR.get(str(role), 1)))
    return size * time + fine, size
