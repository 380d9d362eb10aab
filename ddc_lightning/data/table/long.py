"""Turn a long file, which has a row for each alternative, into one row for each period.

An attribute that differs among a period's rows, such as `fare`, becomes a state variable for each
action: `fare_bus`, `fare_tram`. If some rows are absent, the variable `choice_set` lists the rest.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.table.periods import follows_previous
from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.variables import action_from_column
from ddc_lightning.errors import emit
from ddc_lightning.first_stage.evaluation import labels_from
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import as_levels, is_numeric
from ddc_lightning.mdp.factored import ACTION

CHOICE_SET = "choice_set"
_FEW, _RARE = 2, 0.05


@dataclass(frozen=True)
class LongFormat:
    """What the file turned out to hold.

    Attributes:
        actions: the alternatives, in order.
        columns: the expression behind each variable that is every action's own.
        own_values: for each of those, its state variable for each action, by the action's text.
        constant: the state variables that take one value only.
        has_sets: whether some period lacks an alternative.
    """

    actions: list[Any]
    columns: dict[str, str]
    own_values: dict[str, dict[str, str]]
    constant: list[str]
    has_sets: bool


class Periods:
    """Places each row of a long file in a table of periods by alternatives."""

    def __init__(self, rows: Rows, alternative: Expression, listed: list[Any] | None) -> None:
        self.rows, self.alternative = rows, alternative
        action = action_from_column(rows, alternative, listed)
        self.actions, self.action = action.levels.tolist(), action.codes
        ranks, times = pd.factorize(rows.times.to_numpy(), sort=True)
        key = rows.units.cat.codes.to_numpy(np.int64) * len(times) + ranks
        _, self.period = np.unique(key, return_inverse=True)
        self.first = np.empty(self.period.max() + 1, np.int64)  # of a period's rows in the file
        backwards = np.argsort(rows.positions, kind="stable")[::-1]
        self.first[self.period[backwards]] = backwards
        self.present = ~np.isnan(self._table(np.zeros(len(key))))
        if listed is None:
            emit(self._strays())

    def _strays(self) -> Iterator[str]:
        offers = self.present.sum(0)
        for at in np.flatnonzero((offers <= _FEW) & (offers < _RARE * len(self.present))):
            yield (
                f"The alternative '{self.actions[at]}' is in only {offers[at]} of "
                f"{len(self.present):,} periods, first in row "
                f"{self.rows.frame.index[self.action == at].min()}. If it is a slip, correct it. "
                "If not, list it in data.actions."
            )

    def spread(self, expression: Expression) -> tuple[np.ndarray, Any]:
        """Return the values by period and action, as numbers, and what the numbers stand for."""
        values = self.rows.evaluate(expression)
        if is_numeric(values):
            return self._table(values.to_numpy()), None
        codes, labels = pd.factorize(values, sort=True)
        return self._table(np.where(codes < 0, np.nan, codes)), labels

    def _table(self, values: np.ndarray) -> np.ndarray:
        table = np.full((len(self.first), len(self.actions)), np.nan, order="F")
        table[self.period, self.action] = values
        return table

    def survey(self, columns: Mapping[str, Expression]) -> LongFormat:
        own, constant = {}, []
        for name, expression in columns.items():
            table, _ = self.spread(expression)
            if _differs(table, axis=1).any():
                names = [f"{name}_{word}" for word in action_words(self.actions)]
                seen = ~np.isnan(table).all(0)
                own[name] = {str(x): names[at] for at, x in enumerate(self.actions) if seen[at]}
                constant += [names[at] for at in np.flatnonzero(seen & ~_differs(table, axis=0))]
        texts = {name: columns[name].text for name in own}
        return LongFormat(self.actions, texts, own, constant, not self.present.all())

    def collapsed(
        self, long: LongFormat, used: Iterable[Expression], chosen: Expression | None, period: Any
    ) -> Rows:
        """Return one row for each period, with a column for each of the `used` expressions."""
        rows, columns = self.rows, {}
        wanted = {name for expression in used for name in expression.names}
        for name, variables in long.own_values.items():
            if name in long.columns and wanted & set(variables.values()):
                table, labels = self.spread(Expression(name, long.columns[name], or_column=True))
                for at, action in enumerate(self.actions):
                    if str(action) in variables:
                        columns[variables[str(action)]] = _decoded(table[:, at], labels)
        if long.has_sets or not self.present.all():
            columns[CHOICE_SET] = self._sets()
        if chosen is not None:
            columns[self.alternative.names[0]] = self._choices(chosen)
        for expression in used:
            if not expression.names or not set(expression.names) <= set(columns):
                columns[expression.text] = self._shared(expression)
        index = rows.frame.index[self.first]
        short = Rows(pd.DataFrame(columns, index, copy=False))
        short.units, short.times = rows.units.iloc[self.first], rows.times.iloc[self.first]
        short.series, short.positions = short.units.cat.codes.to_numpy(), rows.positions[self.first]
        short.follows = follows_previous(short.units, short.times, period, short.same_series)
        short.notes = rows.notes | {"Periods, with one choice each": len(index)}
        short.value_labels = rows.value_labels
        short.count("Gaps in time", (short.same_series & ~short.follows[1:]).sum())
        short.count("Alternatives with no row, so unavailable", (~self.present).sum())
        return short

    def _shared(self, expression: Expression) -> Any:
        table, labels = self.spread(expression)
        if (differs := _differs(table, axis=1)).any():
            raise expression.error(
                f"It must be the same for all alternatives, and is not in {self._place(differs)}."
            )
        return _decoded(np.fmax.reduce(table, axis=1), labels)

    def _sets(self) -> pd.Categorical:
        packed = np.ascontiguousarray(np.packbits(self.present, axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, examples, codes = np.unique(keys, return_index=True, return_inverse=True)
        words = np.array(action_words(self.actions))
        return labels_from(codes, ["+".join(words[self.present[at]]) for at in examples])

    def _choices(self, chosen: Expression) -> Any:
        marks = self._table(chosen.as_condition(self.rows.evaluate(chosen, numbers=True))) == 1
        if (several := marks.sum(1) > 1).any():
            raise chosen.error(
                f"Several alternatives are chosen in {self._place(several)}, and in "
                f"{several.sum():,} periods in all. Check data.unit and data.time."
            )
        levels = as_levels(self.actions)
        codes = np.where(marks.any(1), marks.argmax(1), -1)
        return (
            np.append(levels, np.nan)[codes] if is_numeric(levels) else labels_from(codes, levels)
        )

    def _place(self, periods: np.ndarray) -> str:
        return f"the period that starts at row {self.rows.frame.index[self.first[periods][0]]}"


def _differs(table: np.ndarray, axis: int) -> np.ndarray:
    return np.fmax.reduce(table, axis=axis) > np.fmin.reduce(table, axis=axis)


def _decoded(values: np.ndarray, labels: Any) -> Any:
    return (
        values if labels is None else labels_from(np.nan_to_num(values, nan=-1).astype(int), labels)
    )


def action_words(actions: list[Any]) -> list[str]:
    """Spell the actions so that they can end a variable's name."""
    words = [re.sub(r"\W+", "_", str(action)).strip("_")[:30] for action in actions]
    distinct = all(words) and len(set(words)) == len(words)
    return words if distinct else [f"{word}_{at}".lstrip("_") for at, word in enumerate(words, 1)]


def with_own_values(
    pairs: pd.DataFrame, own_values: Mapping[str, Mapping[str, str]]
) -> pd.DataFrame:
    """Add to state–action `pairs` each attribute under its plain name: the action's own value."""
    if not own_values:
        return pairs
    codes, actions = pd.factorize(pairs[ACTION])
    columns = {}
    for name, variables in own_values.items():
        sources = {at: variables.get(str(action)) for at, action in enumerate(actions)}
        present = {at: pairs[each] for at, each in sources.items() if each in pairs}
        if present:
            dtype = float if all(map(is_numeric, present.values())) else object
            values = np.full(len(pairs), np.nan, dtype)
            for at, column in present.items():
                values[codes == at] = column.to_numpy()[codes == at]
            columns[name] = pd.Series(values, pairs.index, dtype)
    return pairs.assign(**columns)
