"""The rows of a study, and the functions that look along a unit's rows."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.files.dates import date_in_quotes
from ddc_lightning.data.table.loading import as_column
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.evaluation import Evaluator, Functions, is_labels
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import Labelled, as_number


class Rows:
    """The kept rows, by unit and time. The index of `frame` holds their row numbers in the file.

    Attributes:
        units, times: each row's unit, as a category, and its time.
        series: the runs of rows that `lag` and its kin stay within, by number. These are the
            units, or in a long file each unit's alternatives.
        follows: which rows come one period after the row above. None until they are in order.
        notes: what was counted while reading.
        value_labels: for a labelled column, the label of each number.
    """

    def __init__(self, frame: pd.DataFrame, date_format: str | None = None) -> None:
        self.frame, self.date_format = frame, date_format
        self.units = self.times = pd.Series(np.zeros(len(frame), np.int8), frame.index)
        self.series = np.zeros(len(frame), np.int8)
        self.positions = np.arange(len(frame))  # in the file's order
        self.follows: Any = None
        self.notes: dict[str, Any] = {}
        self.value_labels: dict[str, dict[Any, str]] = {}

    def evaluate(self, expression: Expression, numbers: bool = False) -> pd.Series:
        """With `numbers`, or if most of its values have no label, a labelled number is a number."""
        if expression.text in self.frame:
            expression = as_column(expression)
        numbers = numbers or any(
            _mostly_unlabelled(self.frame[name].array)
            for name in expression.names[:1]
            if name == expression.text.strip("`") and name in self.value_labels
        )
        dates = partial(date_in_quotes, date_format=self.date_format)
        return expression.on_rows(self.frame, self._functions(), dates, numbers)

    def count(self, label: str, number: Any) -> None:
        if number:
            self.notes[label] = int(number)

    def select(self, kept: np.ndarray, label: str) -> None:
        if not kept.any():
            raise InputError(f"No rows are left. {label}: all {len(kept):,}.")
        self.count(label, self.notes.get(label, 0) + (~kept).sum())
        if not kept.all():
            self.take(np.flatnonzero(kept))

    def take(self, places: np.ndarray) -> None:
        index, frame = self.frame.index[places], self.frame
        # One column at a time, so that the table is never held twice.
        columns = {name: frame.pop(name).array.take(places) for name in list(frame)}
        self.frame = pd.DataFrame(columns, index, copy=False)
        self.units, self.times = (
            pd.Series(each.array.take(places), index, name=each.name, copy=False)
            for each in (self.units, self.times)
        )
        self.series, self.positions = self.series[places], self.positions[places]

    def sort(self, by_time: bool) -> None:
        """Order the rows by series, and within it by time or as they are."""
        key, times = self.series, self.times.to_numpy()
        if by_time and ((times[1:] < times[:-1]) & self.same_series).any():
            ranks, distinct = pd.factorize(times, sort=True)
            key = key.astype(np.int64) * len(distinct) + ranks
        if (key[1:] < key[:-1]).any():
            self.take(np.argsort(key, kind="stable"))

    @property
    def same_series(self) -> np.ndarray:
        """Which rows, after the first, continue the series of the row above."""
        return self.series[1:] == self.series[:-1]

    def _functions(self) -> Functions:
        return {
            "lag": lambda x: x.shift().where(self._linked()),
            "lead": lambda x: x.shift(-1).where(np.append(self._linked()[1:], False)),
            "cumsum": lambda x: self._cumsum(x),
            "row_number": lambda: self._grouped(pd.Series(self.positions)).rank("dense"),
            "unit_mean": lambda x: self._grouped(x).transform("mean"),
            "year": lambda date: _calendar(date).year,
            "quarter": lambda date: _calendar(date).quarter,
            "month": lambda date: _calendar(date).month,
        }

    def _linked(self) -> np.ndarray:
        if self.follows is None:
            raise InputError(
                "lag, lead and cumsum need each row's unit and time, and data.keep comes before "
                "the rows are put in order. Use them in data.columns or a state's column."
            )
        return self.follows

    def _cumsum(self, x: pd.Series) -> pd.Series:
        self._linked()
        return self._grouped(x).cumsum(skipna=False)

    def _grouped(self, x: pd.Series) -> Any:
        numbers = Evaluator.unlabelled(x.array) if is_labels(x.array) else x.to_numpy()
        if is_labels(numbers):
            raise InputError("It needs numbers, and not labels.")
        return pd.Series(numbers).groupby(self.series, sort=False)


def _calendar(date: pd.Series) -> Any:
    if date.dtype.kind != "M":
        raise InputError("year(), quarter() and month() take a column of dates.")
    return date.dt


def _mostly_unlabelled(values: Any) -> bool:
    labels = values.categories if is_labels(values) else ()
    bare = sum(isinstance(each, Labelled) and as_number(each) == each.number for each in labels)
    return bare > len(labels) / 2
