"""Where a study's rows come from: the file, its shape, and the columns derived from it."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from ddc_lightning.data.base import PanelDataModule
from ddc_lightning.data.files import ReadOptions
from ddc_lightning.data.table import spec
from ddc_lightning.data.table.periods import check_period
from ddc_lightning.data.table.rows import Rows
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression


class TableSource(PanelDataModule):
    """The keys of a study that say how to get one row for each unit and period."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        unit: str | None = None,
        time: str | None = None,
        columns: Mapping[str, str] | None = None,
        keep: str | None = None,
        period: float | str | None = None,
        read: Mapping[str, Any] | None = None,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        if not isinstance(path, str | os.PathLike) or not str(path):
            raise InputError("Set data.path to the file that holds your panel.")
        for key, name in (("unit", unit), ("time", time)):
            if not name or not isinstance(name, str):
                raise InputError(f"Set data.{key} to the name of a column. See docs/studies.md.")
        check_period(period)
        self.path, self._options = path, ReadOptions.from_config(read)
        self._unit, self._time, self._period = str(unit), str(time), period
        self._keep = None if keep is None else Expression("data.keep", keep)
        self._derived = spec.expressions("data.columns", columns, "cover: stock / sales")
        for name in self._derived:
            spec.require_name("A column in data.columns", name)

    def read_rows(self, used: Iterable[Expression], labels: Iterable[str]) -> Rows:
        """Read what the `used` expressions need. The columns in `labels` are read as text."""
        return Rows(
            self.path,
            self._options,
            unit=self._unit,
            time=self._time,
            period=self._period,
            keep=self._keep,
            derived=self._derived,
            used=used,
            labels=labels,
        )
