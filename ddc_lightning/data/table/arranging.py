"""From a file to the rows of a study: name their units and times, select, order and derive."""

import ast
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ddc_lightning.data.files.reading import Source
from ddc_lightning.data.table.keys import joint_time, unit_labels
from ddc_lightning.data.table.loading import Loader
from ddc_lightning.data.table.periods import follows_previous
from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.shape import Shape
from ddc_lightning.data.table.spells import expand_spells, spell_times
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import as_levels, is_numeric

_UNPLACED = "Rows without a unit or a time"


def read_rows(
    shape: Shape,
    source: Source,
    used: Iterable[Expression],
    labels: Iterable[str],
) -> Rows:
    """Read what the `used` expressions need. The columns in `labels` are read as text."""
    loader = Loader(shape, used, labels)
    return arranged(loader.read(source), loader)


def arranged(frame: pd.DataFrame, loader: Loader) -> Rows:
    shape, alternative = loader.shape, loader.shape.alternative
    rows = Rows(frame, shape.options.date_format)
    rows.value_labels = loader.value_labels
    rows.notes["Rows in the file"] = frame.index.nunique() if shape.wide else len(frame)
    if shape.wide:
        rows.notes["Rows, with one for each period"] = len(frame)
    blanks = [name for name in frame if name in loader.kinds]
    pending, early = dict(shape.derived), shape.early

    def derive(behind: Iterable[Expression]) -> None:
        for name in shape.behind(behind):
            if name in early and name in pending:
                rows.frame[name] = rows.evaluate(pending.pop(name))

    spellings = _numbers_where_needed(rows, loader)
    if shape.wide:  # so that row_number() counts the file's rows, and not their periods
        rows.positions = frame.index.to_numpy()
    derive([*shape.unit, *filter(None, [alternative])])
    _name_units(rows, shape, spellings, alternative)
    if shape.duration and shape.censored:
        derive([shape.duration, shape.censored])
        expand_spells(rows, shape.duration, shape.censored)
    rows.follows = np.append(False, rows.same_series)  # for now, in the file's order
    derive(shape.time)
    _name_times(rows, shape)
    rows.follows = None
    if shape.keep is not None:
        values = rows.evaluate(shape.keep)
        rows.select(values.notna().to_numpy(), "Rows where data.keep meets a missing value")
        rows.select(shape.keep.as_condition(values.dropna()), "Rows left out by data.keep")
    rows.sort(by_time=True)
    period = shape.period or (1 if shape.duration else None)
    rows.follows = follows_previous(rows.units, rows.times, period, rows.same_series)
    if alternative is None:
        rows.count("Gaps in time", (rows.same_series & ~rows.follows[1:]).sum())
    for name in blanks:
        rows.count(f"Missing values in {name}", rows.frame[name].isna().sum())
    for name, expression in pending.items():
        rows.frame[name] = rows.evaluate(expression)
    return rows


def _numbers_where_needed(rows: Rows, loader: Loader) -> dict[str, pd.Series]:
    """Turn labels that all spell numbers into numbers. Return the units' columns as they were."""
    plain = [each for each in loader.shape.unit if isinstance(each.tree, ast.Name)]
    needed = {name for each in loader.expressions() if each not in plain for name in each.names}
    spellings = {
        each.text: rows.frame[name]
        for each in plain
        for name in each.names
        if name in rows.frame and name not in loader.shape.early
    }
    for name, kind in loader.kinds.items():
        if kind == "label" and name in needed:
            labels = rows.frame[name].array
            if is_numeric(levels := as_levels(labels.categories)):
                rows.frame[name] = np.append(levels.astype(float), np.nan)[labels.codes]
    return spellings


def _name_units(
    rows: Rows, shape: Shape, spellings: dict[str, pd.Series], alternative: Expression | None
) -> None:
    parts = [
        (spellings.pop(part.text) if part.text in spellings else rows.evaluate(part)).rename(
            part.text
        )
        for part in shape.unit
    ]
    if not parts:
        parts = [pd.Series(rows.frame.index, rows.frame.index, name="row")]
    name = ", ".join(str(part.name) for part in parts)
    units = unit_labels(parts)
    rows.units, rows.series = pd.Series(units, rows.frame.index, name=name), units.codes
    placed = units.codes >= 0
    if alternative is not None:
        codes, labels = pd.factorize(rows.evaluate(alternative))
        rows.series = units.codes.astype(np.int64) * len(labels) + codes
        if (placed & (codes < 0)).any():
            raise InputError(
                f"Row {rows.frame.index[placed & (codes < 0)][0]} names no alternative in "
                "data.action. Fill it in, or delete the row."
            )
    rows.select(placed, _UNPLACED)
    if shape.wide:
        rows.positions = np.arange(len(rows.frame))
    rows.sort(by_time=False)


def _name_times(rows: Rows, shape: Shape) -> None:
    parts = [rows.evaluate(part).rename(part.text.strip("`")) for part in shape.time]
    if parts:
        rows.times, notes = joint_time(parts)
        rows.notes |= notes
    if shape.duration:
        rows.times = spell_times(rows, rows.times if parts else None, shape.period or 1)
    rows.select(rows.times.notna().to_numpy(), _UNPLACED)
