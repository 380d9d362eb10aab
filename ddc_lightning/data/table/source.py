"""Where a study's rows come from: the file, its shape, and the columns derived from it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ddc_lightning.data.base import PanelDataModule
from ddc_lightning.data.table import long_study, spec
from ddc_lightning.data.table.arranging import read_rows
from ddc_lightning.data.table.long import LongFormat, Periods
from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.shape import Shape
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression


class TableSource(PanelDataModule):
    """The keys of a study that say how to get one row for each unit and period."""

    def __init__(
        self,
        path: str | os.PathLike[str] | pd.DataFrame | None = None,
        *,
        unit: str | Sequence[str] | None = None,
        time: str | Sequence[str] | None = None,
        columns: Mapping[str, str] | None = None,
        keep: str | None = None,
        period: float | str | None = None,
        read: Mapping[str, Any] | None = None,
        wide: Sequence[str] | None = None,
        spells: Mapping[str, str] | None = None,
        chosen: str | None = None,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        is_path = isinstance(path, str | os.PathLike) and str(path)
        if not is_path and not isinstance(path, pd.DataFrame):
            raise InputError("Set data.path to the file that holds your panel.")
        self.path: Any = path.copy() if isinstance(path, pd.DataFrame) else path
        self._shape = Shape(
            unit=unit,
            time=time,
            period=period,
            keep=keep,
            columns=columns,
            read=read,
            wide=wide,
            spells=spells,
            chosen=chosen,
        )
        self.long: LongFormat | None = None
        self._periods: Periods | None = None
        self._value_labels: dict[str, dict[Any, str]] = {}

    @property
    def own_values(self) -> dict[str, dict[str, str]]:
        """For each attribute of a long file, its state variable for each action."""
        return {} if self.long is None else self.long.own_values

    @property
    def source_settings(self) -> dict[str, Any]:
        """Plain data from which `new_rows` reads other rows alike. The file must have been read."""
        alternative = self._shape.alternative
        return {
            "shape": self._shape.settings,
            "alternative": alternative and alternative.text,
            "long": self.long and vars(self.long) | {"actions": _plain(self.long.actions)},
            "value_labels": {
                name: [[float(number), str(label)] for number, label in labels.items()]
                for name, labels in self._value_labels.items()
            },
        }

    def reshaped(
        self,
        states: Any,
        available: Any,
        action: Any,
        actions: Any,
        used: Iterable[Expression] = (),
    ) -> tuple[Any, Any, Any]:
        """Return the settings `states`, `available` and `actions`, rewritten for a long file.

        That reads the file. `used` lists any other expressions that will be asked for.
        """
        chosen = self._shape.chosen
        if chosen is None:
            return states, available, actions
        if not isinstance(action, str):
            raise InputError("With data.chosen, data.action is the column of the alternatives.")
        alternative = self._shape.alternative = Expression("data.action", f"`{action}`")
        columns = long_study.state_columns(states)
        rows = self._read_file([chosen, *columns.values(), *used], alternative.names)
        self._periods = Periods(rows, alternative, spec.as_list("data.actions", actions))
        self.long = long_study.with_lags(self._periods.survey(columns), states)
        return (
            long_study.rewritten_states(self.long, states, chosen.text, static=self.beta == 0),
            long_study.rewritten_availability(self.long, available),
            self.long.actions,
        )

    def read_rows(self, used: Iterable[Expression], labels: Iterable[str]) -> Rows:
        """Read what the `used` expressions need. The columns in `labels` are read as text."""
        if self.long is None or self._periods is None:
            return self._read_file(used, labels)
        return self._periods.collapsed(
            self.long, list(used), self._shape.chosen, self._shape.period
        )

    def _read_file(self, used: Iterable[Expression], labels: Iterable[str]) -> Rows:
        rows = read_rows(self._shape, self.path, used, labels)
        self._value_labels = rows.value_labels
        return rows


def _plain(labels: list[Any]) -> list[Any]:
    return [str(label) if isinstance(label, str) else label for label in labels]
