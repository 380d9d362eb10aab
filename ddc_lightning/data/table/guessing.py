"""Guess what a file's columns are for, as a start for its study."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import permutations

import pandas as pd

from ddc_lightning.data.files import ReadOptions, header_key
from ddc_lightning.data.files.cells import Column, Table
from ddc_lightning.data.files.headers import Request
from ddc_lightning.data.files.kinds import CONVERTERS
from ddc_lightning.data.files.reading import Source, load
from ddc_lightning.data.files.wide import find_stubs, stacked
from ddc_lightning.errors import InputError

_TIME = re.compile(r"t|time|period|date|day|week|month|quarter|year|wave|trip|season|.*date")
_UNIT = re.compile(r".*id|unit|firm|person|household|home|bus|store|market|machine")
_ACTION = re.compile(r"action|choice|decision|chosen|y|a|d|buy|brand|replace.?|exit|enter|active.?")
_SAMPLE = 200_000
_CANDIDATES = 12
_MOST_ACTIONS = 12
SUFFIX = "period"


@dataclass
class Guess:
    frame: pd.DataFrame
    unreadable: dict[str, str]
    wide: list[str] = field(default_factory=list)
    unit: str | None = None
    time: str | None = None
    action: str | None = None
    chosen: str | None = None

    @property
    def others(self) -> list[str]:
        """The columns that could be state variables."""
        taken = (self.unit, self.time, self.action, self.chosen)
        return [x for x in self.frame if x not in taken and self.frame[x].nunique() > 1]

    def varies_within(self, name: str, keys: Iterable[str | None]) -> bool:
        by = [self.frame[key].to_numpy() for key in keys if key] or self.frame.index.to_numpy()
        return bool((self.frame[name].groupby(by).nunique() > 1).any())


def guess(source: Source, options: ReadOptions) -> Guess:
    table = load(source, Request([""], choose=_usable), options)
    stubs = _stubs(list(table.values))
    found = _converted(table, options)
    _find_keys(found)
    if stubs and not (found.unit and _TIME.fullmatch(header_key(found.time or ""))):
        long = stacked(table, find_stubs(list(table.values), stubs), SUFFIX, options.decimal)
        found = replace(_converted(long, options), wide=stubs, time=SUFFIX)
        units = (x for x in found.frame if _UNIT.fullmatch(header_key(x)))
        found.unit = next((x for x in units if _is_key(found.frame, [x, SUFFIX])), None)
    found.action = found.action or _action(found)
    return found


def _usable(header: Iterable[str]) -> list[str]:
    return [name for name, uses in Counter(header).items() if header_key(name) and uses == 1]


def _stubs(names: list[str]) -> list[str]:
    stems = Counter(m[1] for name in names if (m := re.fullmatch(r"(\D.*?)[\s_.\-]*\d+", name)))
    return [stem for stem, uses in stems.items() if uses >= max(3, max(stems.values()) - 1)]


def _converted(table: Table, options: ReadOptions) -> Guess:
    values = {name: each[:_SAMPLE] for name, each in table.values.items()}
    table = replace(table, rows=table.rows[:_SAMPLE], values=values)
    columns, unreadable = {}, {}
    for name in values:
        try:
            columns[name] = CONVERTERS["auto"](Column(table, name), options)
        except InputError as error:
            unreadable[name] = str(error).partition(f"'{name}' ")[2]
            continue
        if isinstance(columns[name], pd.Categorical) and _TIME.fullmatch(header_key(name)):
            with suppress(InputError):
                columns[name] = CONVERTERS["time"](Column(table, name), options)
    return Guess(pd.DataFrame(columns, index=table.rows), unreadable)


def _ranked(names: Iterable[str], pattern: re.Pattern[str]) -> list[str]:
    return sorted(names, key=lambda name: not pattern.fullmatch(header_key(name)))[:_CANDIDATES]


def _is_key(frame: pd.DataFrame, names: list[str]) -> bool:
    return not frame[names].dropna().duplicated().any()


def _find_keys(found: Guess) -> None:
    frame = found.frame
    sizes = frame.nunique()
    discrete = [
        name
        for name in frame
        if 1 < sizes[name] < len(frame)
        and (frame[name].dtype.kind != "f" or (frame[name].dropna() % 1 == 0).all())
    ]
    times = _ranked((name for name in discrete if frame[name].dtype.kind in "fM"), _TIME)
    pairs = [(unit, time) for time in times for unit in _ranked(discrete, _UNIT) if unit != time]
    if pairs and _find_alternatives(found, *pairs[0]):
        return

    for unit, time in pairs:
        if _is_key(frame, [unit, time]):
            named = _TIME.fullmatch(header_key(time))
            found.unit, found.time = (
                (unit, time) if named else sorted((unit, time), key=discrete.index)
            )
            return
    found.unit = next(iter(_ranked(discrete, _UNIT)), None)


def _find_alternatives(found: Guess, unit: str, time: str) -> bool:
    """A long file has a column that is 1 once in each period, and one that tells its rows apart."""
    frame = found.frame
    if _is_key(frame, [unit, time]):
        return False
    few = [name for name in frame if name not in (unit, time) and frame[name].nunique() <= 100]
    for chosen, action in permutations(few[:_CANDIDATES], 2):
        if frame[chosen].dtype.kind == "f" and frame[chosen].isin((0, 1)).all():
            once = frame.groupby([unit, time], observed=True)[chosen].sum() == 1
            if once.mean() > 0.99 and _is_key(frame, [unit, time, action]):
                found.unit, found.time, found.action, found.chosen = unit, time, action, chosen
                return True
    return False


def _action(found: Guess) -> str | None:
    few = [name for name in found.others if found.frame[name].nunique() <= _MOST_ACTIONS]
    few.sort(
        key=lambda name: (
            bool(_ACTION.fullmatch(header_key(name))),
            found.varies_within(name, [found.unit]),
            -found.frame[name].nunique(),
        )
    )
    return few[-1] if few else None
