"""Read the rows of a study: select them, order them, and derive columns."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.files import Kind, ReadOptions, read_table
from ddc_lightning.data.table.periods import follows_previous
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression, Functions
from ddc_lightning.first_stage.levels import as_levels, is_numeric


class Rows:
    """The kept rows, by unit and time. The index holds their row numbers in the file."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        options: ReadOptions,
        *,
        unit: str,
        time: str,
        period: Any,
        keep: Expression | None,
        derived: Mapping[str, Expression],
        used: Iterable[Expression],
        labels: Iterable[str],
    ) -> None:
        kinds: dict[str, Kind] = dict.fromkeys(_file_columns(keep, derived, used), "auto")
        kinds |= {name: "label" for name in (*labels, unit) if name in kinds or name == unit}
        self.frame = read_table(path, kinds | {time: "time"}, options)
        self.notes: dict[str, Any] = {"Rows in the file": len(self.frame)}
        self.units = self.frame[unit].astype(object)
        for name, kind in kinds.items():
            if kind == "label" and name != time:
                self.frame[name] = _numbers_if_possible(self.frame[name])
        placed = self.units.notna() & self.frame[time].notna()
        self._select(placed.to_numpy(), "Rows without a unit or a time")
        if keep is not None:
            values = keep.on_rows(self.frame, self._functions())
            self._select(values.notna().to_numpy(), "Rows where data.keep meets a missing value")
            self._select(keep.as_condition(values.dropna()), "Rows left out by data.keep")
        order = np.lexsort((self.frame[time], pd.factorize(self.units, sort=True)[0]))
        self.frame, self.units = self.frame.iloc[order], self.units.iloc[order]
        self.times = self.frame[time]
        self.follows = follows_previous(self.units, self.frame[time], period)
        self.count("Gaps in time", (~self.follows).sum() - self.units.nunique())
        for name in self.frame:
            self.count(f"Missing values in {name}", self.frame[name].isna().sum())
        for name, expression in derived.items():
            self.frame[name] = self.evaluate(expression)

    def evaluate(self, expression: Expression) -> pd.Series:
        return expression.on_rows(self.frame, {**self._functions(), "lag": self._lag})

    def count(self, label: str, number: Any) -> None:
        if number:
            self.notes[label] = int(number)

    def _select(self, kept: np.ndarray, label: str) -> None:
        if not kept.any():
            raise InputError(f"No rows are left. {label}: all {len(kept):,}.")
        self.count(label, (~kept).sum())
        self.frame, self.units = self.frame[kept], self.units[kept]

    def _functions(self) -> Functions:
        return {
            "unit_mean": lambda x: x.groupby(self.units).transform("mean"),
            "year": lambda date: date.dt.year,
            "month": lambda date: date.dt.month,
        }

    def _lag(self, x: pd.Series) -> pd.Series:
        return x.shift().where(self.follows)


def _file_columns(
    keep: Expression | None, derived: Mapping[str, Expression], used: Iterable[Expression]
) -> list[str]:
    """Return the names that no earlier derived column supplies."""
    names = [] if keep is None else list(keep.names)
    known: set[str] = set()
    for name, expression in derived.items():
        names += [each for each in expression.names if each not in known]
        known.add(name)
    for expression in [*([keep] if keep else []), *derived.values()]:
        for name in expression.names:
            if name in derived and name in names and name not in derived[name].names:
                raise expression.error(
                    f"'{name}' is not derived yet. data.keep comes first, and then data.columns "
                    "in their order."
                )
    return names + [name for each in used for name in each.names if name not in known]


def _numbers_if_possible(labels: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(labels)
    levels = as_levels(list(distinct))
    if not is_numeric(levels):
        return labels
    return pd.Series(np.append(levels.astype(float), np.nan)[codes], labels.index)
