"""Turn one row for each spell into one row for each of its periods."""

from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.shape import ELAPSED, ENDED
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import is_numeric
from ddc_lightning.limits import require_within


def expand_spells(rows: Rows, duration: Expression, censored: Expression) -> None:
    """Add `elapsed`, which counts from 0, and `ended`, which is 1 where a spell is seen to end."""
    lengths, cut_short = rows.evaluate(duration, True), rows.evaluate(censored, True)
    finished = ~censored.as_condition(cut_short)
    if not is_numeric(lengths):
        raise duration.error("This must be a number of periods.")
    known = (lengths.notna() & cut_short.notna()).to_numpy()
    wrong = known & ((lengths % 1 != 0) | (lengths < finished)).to_numpy()
    if wrong.any():
        raise duration.error(
            f"Row {lengths.index[wrong][0]} has {lengths[wrong].iloc[0]:g}, and a spell lasts a "
            "whole number of periods, its last one included. Write, say, ceil(days / 7) or "
            "weeks + 1."
        )
    require_within("periods in all spells", lengths.sum(), duration.key, "Use longer periods.")
    counts = lengths.to_numpy()[known].astype(np.int64)
    rows.select(known, "Spells that lack their duration or censoring")
    if not counts.any():
        raise duration.error("Every spell has no length.")
    spell = np.repeat(np.arange(len(counts)), counts)
    rows.take(spell)
    elapsed = np.arange(len(spell)) - (np.cumsum(counts) - counts)[spell]
    rows.frame[ELAPSED] = elapsed.astype(float)
    rows.frame[ENDED] = (finished[known][spell] & (elapsed == counts[spell] - 1)).astype(float)
    rows.notes["Rows, with one for each period"] = len(spell)


def spell_times(rows: Rows, starts: pd.Series | None, period: Any) -> pd.Series:
    """Without `starts`, a unit's spells follow each other, with a gap after a censored one."""
    elapsed = rows.frame[ELAPSED]
    if isinstance(period, str) or (starts is not None and not is_numeric(starts)):
        raise InputError(
            "With data.spells, data.time is the number of a spell's first period, and not a "
            "date. Leave it and data.period out, or write, say, 12 * year(start) + month(start)."
        )
    if starts is not None:
        return (starts + period * elapsed.to_numpy()).rename(starts.name)
    after_gap = (elapsed == 0) & (rows.frame[ENDED].shift() == 0)
    steps = pd.Series(1 + (after_gap.to_numpy() & np.append(False, rows.same_series)))
    times = steps.groupby(rows.series).cumsum().to_numpy(float)
    return pd.Series(period * times, elapsed.index, name="period")
