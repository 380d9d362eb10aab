"""Turn cells into dates, and refuse to guess between day and month."""

import re
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ddc_lightning.data.files.cells import Column, Distinct, matches
from ddc_lightning.data.files.options import DATE_ORDERS
from ddc_lightning.errors import InputError

DATE_TYPE = "datetime64[us]"
NOT_A_DATE = np.datetime64("NaT", "us")
_FIRST_YEAR, _LAST_YEAR = 1800, 2199
_CENTURY_PIVOT = 50
_FIRST_LOOK = 1000
_SERIAL_DAYS = (18_000, 60_000)  # 1949 to 2064. Daily ones do no harm as period numbers.
_SETTLE = "data.read.date_format=dmy, mdy, ymd or a pattern such as %d/%m/%Y"
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {
    name[:size]: number for number, name in enumerate(_MONTH_NAMES, 1) for size in (3, 4, len(name))
}
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?)?"
_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?|(?<=\d{4}):)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap])?(?:\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?(?:[-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_WEEK = re.compile(r"\d{4}([- ]?[wW])(\d\d?)")  # ISO writes 2020-W05, and Stata 2020w5
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b(?: of\b)?")
_TOKEN = re.compile(r"[0-9]+|[a-z]+|[^-\s/.,'–年月日]")


def typed_dates(column: Column) -> np.ndarray:
    values = column.values
    if getattr(values.type, "tz", None):
        values = pc.local_timestamp(values)
    return values.cast(pa.timestamp("us"), safe=False).to_numpy(zero_copy_only=False)


def periods_or_dates(column: Column, numbers: np.ndarray, date_format: str | None) -> np.ndarray:
    """Return period numbers as they are, and 20110202 or 201102 as dates."""
    if date_format == "excel":
        return _excel_serial_dates(column, numbers)
    present = ~np.isnan(numbers)
    if date_format == "number" or not present.any():
        return numbers
    if np.nanmax(numbers) < _SERIAL_DAYS[0]:
        return numbers
    codes, distinct = pd.factorize(numbers[present], sort=True)
    for scale in (10_000, 100):
        in_range = (distinct >= _FIRST_YEAR * scale) & (distinct < (_LAST_YEAR + 1) * scale)
        if (distinct % 1).any() or in_range[codes].mean() <= 0.5:
            continue
        digits = [str(int(number)) + ("01" if scale == 100 else "") for number in distinct]
        parsed = pd.to_datetime(digits, format="%Y%m%d", errors="coerce").to_numpy(DATE_TYPE)
        dates = np.full(len(numbers), NOT_A_DATE)
        dates[present] = np.where(in_range, parsed, NOT_A_DATE)[codes]
        invalid = present & np.isnat(dates)
        if invalid.any():
            raise column.error(
                invalid,
                f"looks like {'YYYYMM' if scale == 100 else 'YYYYMMDD'} dates, but some are not",
                "Correct them, or set data.read.date_format=number to read period numbers.",
            )
        return dates
    if (
        _SERIAL_DAYS[0] < distinct[0] < distinct[-1] < _SERIAL_DAYS[1]
        and min(np.diff(distinct)) >= 7
    ):
        raise column.error(
            present,
            "looks like dates that Excel has written as day counts",
            "Set data.read.date_format=excel, or =number to read period numbers.",
        )
    return numbers


def _excel_serial_dates(column: Column, numbers: np.ndarray) -> np.ndarray:
    # Excel counts a 29 February 1900 that never was, so its first 60 days are off by one.
    outside = (numbers < 61) | (numbers > 100_000)
    if outside.any():
        raise column.error(
            outside, "has numbers that are not Excel dates", "Check data.read.date_format=excel."
        )
    seconds = pd.to_timedelta(np.round(numbers * 86_400), unit="s").to_numpy("timedelta64[us]")
    return np.datetime64("1899-12-30", "us") + seconds


def parse_with_pattern(distinct: Distinct, pattern: str) -> np.ndarray:
    def parse(text: str) -> datetime | None:
        try:
            return datetime.strptime(text, pattern).replace(tzinfo=None)
        except (ValueError, re.error):
            return None

    dates = np.array([parse(text) for text in distinct.texts.to_pylist()], DATE_TYPE)
    distinct.require(
        ~np.isnat(dates),
        f"has values that do not fit data.read.date_format={pattern}",
        "Correct them or the pattern.",
    )
    return distinct.spread(dates, NOT_A_DATE)


def parse_dates(distinct: Distinct, date_format: str | None) -> np.ndarray:
    if matches(distinct.texts, _ISO).all():
        try:
            dates = distinct.texts.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
            return distinct.spread(dates, NOT_A_DATE)
        except pa.ArrowInvalid:
            pass  # the general path below names the row
    texts = distinct.texts.to_pylist()
    weeks = [week for text in texts if (week := _WEEK.fullmatch(text))]
    iso_weeks = any(week[2] == "53" for week in weeks) or all(
        len(week[2]) == 2 and week[1] != "w" for week in weeks
    )
    readings = _readings(texts, date_format, iso_weeks)
    best = min(readings, key=lambda dates: np.isnat(dates).sum())
    distinct.require(
        ~np.isnat(best),
        "has values that are not dates in the spelling of the other rows",
        f"A time column holds period numbers or dates. Correct them, or set {_SETTLE}.",
    )
    for other in readings:
        if not np.isnat(other).any():
            distinct.require(
                other == best,
                "has ambiguous dates, as the order of day, month and year is not clear",
                f"Set {_SETTLE}.",
            )
    return distinct.spread(best, NOT_A_DATE)


def date_in_quotes(text: str, column: np.ndarray, date_format: str | None) -> np.datetime64:
    """Read a date in an expression as the file's dates are read. It is compared with `column`."""
    if date_format and "%" in date_format:
        with suppress(ValueError, re.error):
            return np.datetime64(datetime.strptime(text, date_format).replace(tzinfo=None), "us")
    spelled = f"{text}-01" if re.fullmatch(r"\d{4}", text) else text
    iso_weeks = not _WEEK.fullmatch(text) or stata_weeks(column[~np.isnat(column)]) is None
    readings = _readings([spelled], date_format, iso_weeks)
    dates = {each[0] for each in readings if not np.isnat(each[0])}
    if len(dates) != 1:
        problem = "could be read in two ways" if dates else "is not a date"
        raise InputError(f"'{text}' {problem}. Write it as '2020-12-31', or set {_SETTLE}.")
    return dates.pop()


def stata_weeks(dates: np.ndarray) -> np.ndarray | None:
    """Count weeks at 52 a year from each 1 January, as Stata does, if every date starts one."""
    if len(dates) > _FIRST_LOOK and stata_weeks(dates[:_FIRST_LOOK]) is None:
        return None
    years = dates.astype("datetime64[Y]")
    weeks, rest = np.divmod(dates - years, np.timedelta64(7, "D"))
    return None if rest.any() or (weeks > 51).any() else years.astype(np.int64) * 52 + weeks


def month_number(name: str) -> int | None:
    return _MONTHS.get(name.lower().rstrip("."))


def _readings(texts: list[str], date_format: str | None, iso_weeks: bool) -> list[np.ndarray]:
    orders = (str(date_format),) if date_format in DATE_ORDERS else DATE_ORDERS
    return [np.array([_date(x, order, iso_weeks) for x in texts], DATE_TYPE) for order in orders]


def _date(text: str, order: str, iso_weeks: bool) -> datetime | None:
    text = _ORDINAL.sub("", _WEEKDAY.sub("", text.lower()))
    clock = _CLOCK.search(text)
    try:
        tokens = _TOKEN.findall(text[: clock.start()] if clock else text)
        day = _calendar_day(tokens, order, iso_weeks)
        return day + _time_of_day(clock) if clock else day
    except (ValueError, OverflowError):
        return None


def _time_of_day(clock: re.Match[str]) -> timedelta:
    hours, minutes = int(clock[1]), int(clock[2])
    seconds = float((clock[3] or "0").replace(",", "."))
    if hours > (12 if clock[4] else 24) or minutes > 59 or seconds >= 61:
        raise ValueError(clock[0])
    if clock[4]:
        hours = hours % 12 + (12 if clock[4] == "p" else 0)
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _calendar_day(tokens: list[str], order: str, iso_weeks: bool) -> datetime:
    """Return the first day of the period that `tokens` spell, or raise ValueError."""
    match tokens:
        case [year, "q", part] | ["q", part, year] | [part, "q", year] if len(part) == 1:
            return datetime(_year(year), 3 * int(part) - 2, 1)
        case [year, "h", half]:
            return datetime(_year(year), 6 * int(half) - 5, 1)
        case [year, "m", month]:
            return datetime(_year(year), int(month), 1)
        case [year, "w", week] if iso_weeks:
            return datetime.fromisocalendar(_year(year), int(week), 1)
        case [year, "w", week] if 1 <= int(week) <= 52:
            return datetime(_year(year), 1, 1) + timedelta(weeks=int(week) - 1)
        case [month, year] if month in _MONTHS:
            return datetime(_year(year), _MONTHS[month], 1)
        case [year, month] if len(year) == 4 and year.isdigit():
            return datetime(_year(year), _month(month), 1)
        case [month, year] if len(year) == 4:
            return datetime(_year(year), _month(month), 1)
        case [digits] if len(digits) == 8:
            return datetime(int(digits[:4]), int(digits[4:6]), int(digits[6:]))
        case [first, second, third]:
            if first in _MONTHS:
                order = "mdy"
            elif len(first) == 4:
                order = "ymd"
            elif second in _MONTHS:
                order = "dmy"
            parts = dict(zip(order, (first, second, third), strict=True))
            if len(parts["d"]) <= 2:
                return datetime(_year(parts["y"]), _month(parts["m"]), int(parts["d"]))
    raise ValueError(tokens)


def _month(token: str) -> int:
    return _MONTHS.get(token) or int(token)


def _year(token: str) -> int:
    if len(token) == 2:
        return int(token) + (2000 if int(token) < _CENTURY_PIVOT else 1900)
    if len(token) != 4:
        raise ValueError(token)
    return int(token)
