"""Turn the columns of a study into variables: the action and the states."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.spec import StateSpec
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.binning import bin_means, bin_of, quantile_edges
from ddc_lightning.first_stage.evaluation import labels_from
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import as_column, as_levels, as_number, find_level, is_numeric
from ddc_lightning.mdp.factored import ACTION
from ddc_lightning.mdp.tensors import seeded

_MOST_UNLISTED_ACTIONS = 50
_MOST_UNLISTED_FRACTIONS = 100


@dataclass(frozen=True)
class Variable:
    """A continuous variable has its least and greatest value as `levels`, and codes of 0 or −1."""

    levels: np.ndarray
    codes: np.ndarray  # each row's place in `levels`, or -1 where it is missing
    edges: np.ndarray | None = None
    continuous: bool = False
    values: np.ndarray = field(default_factory=lambda: np.empty(0))  # if binned or continuous

    def filled(self) -> "Variable":
        """Return the variable with a value from some other row in place of each blank."""
        blank = self.codes < 0
        if not blank.any():
            return self
        source = np.arange(len(blank))
        source[blank] = seeded(len(blank), blank.sum()).choice(np.flatnonzero(~blank), blank.sum())
        values = self.values[source] if self.continuous else self.values
        return replace(self, codes=self.codes[source], values=values)

    def position(self, kind: str, value: Any) -> int:
        """Return the level that `value` names, or the bin that holds it."""
        if self.edges is None or as_number(value) is None:
            return find_level(kind, value, self.levels)
        return int(bin_of(np.array([as_number(value)]), self.edges)[0])


def row_frame(
    variables: Mapping[str, Variable], rows: np.ndarray, categorical: bool = False
) -> pd.DataFrame:
    """Return the values that the model sees in these rows. Only a `categorical` one has blanks."""
    columns: dict[str, Any] = {}
    for name, variable in variables.items():
        levels, codes = variable.levels, variable.codes[rows]
        if variable.continuous:
            columns[name] = variable.values[rows]
        elif not categorical:
            columns[name] = pd.Series(as_column(levels)).take(codes).reset_index(drop=True)
        else:
            columns[name] = (
                np.append(levels, np.nan)[codes]
                if is_numeric(levels)
                else labels_from(codes, levels)
            )
    return pd.DataFrame(columns, index=range(len(rows)))


def distinct_rows(
    variables: Mapping[str, Variable], rows: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the distinct states in these rows, as they first occur, and each row's among them."""
    keys = np.zeros(len(rows), np.int64)
    for variable in variables.values():
        codes = (
            pd.factorize(variable.values[rows])[0] if variable.continuous else variable.codes[rows]
        )
        keys = pd.factorize(keys)[0] if keys.max() >= 2**31 else keys
        keys = keys * (int(codes.max()) + 1) + codes
    kinds = pd.factorize(keys)[0]
    first = np.flatnonzero(np.diff(np.maximum.accumulate(kinds), prepend=-1))
    return row_frame(variables, rows[first]), kinds


def action_from_column(rows: Rows, column: Expression, listed: list[Any] | None) -> Variable:
    action = _categorical(rows.evaluate(column), listed, "data.action", "data.actions")
    if listed is None and len(action.levels) > _MOST_UNLISTED_ACTIONS:
        raise InputError(
            f"data.action ({column.text}) takes {len(action.levels):,} values. Group them with "
            "conditions, such as data.action: {wait: orders == 0, order: orders > 0}, or list "
            "them all in data.actions."
        )
    return action


def action_from_conditions(rows: Rows, conditions: Mapping[str, Expression]) -> Variable:
    values = [rows.evaluate(condition) for condition in conditions.values()]
    holds = np.array([c.as_condition(v) for c, v in zip(conditions.values(), values, strict=True)])
    undecided = np.array([each.isna() for each in values]).any(0)
    wrong = (holds.sum(0) > 1) | ~(holds.any(0) | undecided)
    if wrong.any():
        raise InputError(
            f"Exactly one condition in data.action must hold in each row, but "
            f"{holds[:, wrong.argmax()].sum()} hold in row {rows.frame.index[wrong.argmax()]}. "
            f"Correct the conditions: {wrong.sum():,} rows are like this."
        )
    return Variable(as_levels(list(conditions)), np.where(holds.any(0), holds.argmax(0), -1))


def state_variables(
    rows: Rows, specs: Sequence[StateSpec], action: Variable, max_states: int
) -> dict[str, Variable]:
    """Return the state variables in order, and then the action."""
    variables: dict[str, Variable] = {}
    for spec in specs:
        if spec.column is None:
            source = {**variables, ACTION: action}[str(spec.lag_of)]
            lagged = np.where(rows.follows, np.roll(source.codes, 1), -1)
            if (lagged < 0).all():
                raise InputError(
                    f"{spec.key} is a lag, but no unit is seen in two successive periods."
                )
            values = (
                np.where(lagged < 0, np.nan, np.roll(source.values, 1))
                if len(source.values)
                else source.values
            )
            variables[spec.name] = replace(source, codes=lagged, values=values)
        elif (size := spec.bins or spec.quantiles or 1) > max_states:
            raise too_many_states({spec.name: size}, max_states)
        else:
            variables[spec.name] = _state(rows, spec, rows.evaluate(spec.column, spec.is_number))
    return {**variables, ACTION: action}


def unit_weights(rows: Rows, column: Expression, units: np.ndarray) -> np.ndarray:
    """Return the weight of each of `units`. A unit may state it in some of its rows only."""
    values = rows.evaluate(column, numbers=True)
    if not is_numeric(values):
        raise column.error("This must be a number for each unit.")
    spans = values.groupby(rows.units.to_numpy(object)).agg(["min", "max"]).reindex(units)
    faults = {
        "has no weight": spans["min"].isna(),
        "has a negative weight": spans["min"] < 0,
        "has several weights": spans["min"] < spans["max"],
    }
    for fault, found in faults.items():
        if found.any():
            raise column.error(
                f"Unit {found.idxmax()} {fault} ({found.sum():,} such units). Give each unit one "
                "weight of zero or more, such as unit_mean(weight)."
            )
    if not spans["min"].any():
        raise column.error("Every weight is zero.")
    return spans["min"].to_numpy(float)


def too_many_states(sizes: Mapping[str, int], limit: int) -> InputError:
    product = " × ".join(f"{size:,} {name}" for name, size in sizes.items())
    return InputError(
        f"The model has {math.prod(sizes.values()):,} states ({product}), and the limit is "
        f"{limit:,} that can be reached. Coarsen '{max(sizes, key=sizes.__getitem__)}' with fewer "
        "quantiles, bins, edges or nodes, drop a variable, or raise data.max_states."
    )


def _state(rows: Rows, spec: StateSpec, values: pd.Series) -> Variable:
    if spec.continuous:
        if not is_numeric(values) or not values.min() < values.max():
            raise InputError(
                f"{spec.key} cannot be continuous without two or more different numbers."
            )
        numbers, ends = values.to_numpy(float), np.array([values.min(), values.max()], float)
        return Variable(ends, -np.isnan(numbers).astype(np.int8), continuous=True, values=numbers)
    if spec.quantiles or spec.bins or spec.edges:
        return _binned(rows, spec, values)
    variable = _categorical(values, spec.levels, spec.key, f"{spec.key}.levels")
    levels = variable.levels
    most = _MOST_UNLISTED_FRACTIONS * (1 if spec.is_estimated else 10)
    if spec.levels is None and levels.dtype == float and len(levels) > most:
        raise InputError(
            f"{spec.key} looks continuous: it takes {len(levels):,} values. Coarsen it with "
            "quantiles, bins or edges, or keep its values with continuous: true."
        )
    return variable


def _binned(rows: Rows, spec: StateSpec, values: pd.Series) -> Variable:
    if not is_numeric(values) or values.nunique() < 2:
        raise InputError(
            f"{spec.key} cannot be binned, as it does not hold two or more different numbers."
        )
    present = values.dropna().to_numpy()
    if spec.quantiles:
        edges = quantile_edges(present, spec.quantiles)
        rows.count(f"Quantiles of {spec.name} merged by ties", spec.quantiles + 1 - len(edges))
    elif spec.bins:
        low, high = spec.edges or (present.min(), present.max())
        edges = np.linspace(low, high, spec.bins + 1)
    else:
        edges = np.array(spec.edges, float)
    beyond = (present < edges[0]) | (present > edges[-1])
    rows.count(f"Values of {spec.name} beyond its edges, put in the end bins", beyond.sum())
    numbers = values.to_numpy(float)
    return Variable(bin_means(present, edges), bin_of(numbers, edges), edges, values=numbers)


def _categorical(values: pd.Series, listed: list[Any] | None, key: str, list_key: str) -> Variable:
    if values.isna().all():
        raise InputError(f"{key} is missing in every row. Check its column, and data.period.")
    if values.dtype.kind == "M":
        raise InputError(f"{key} holds dates. Take their year() or month().")
    codes, distinct = pd.factorize(values, sort=True)
    seen = as_levels(list(distinct)) if is_numeric(values) else np.array(distinct, object)
    if listed is None:
        _require_one_spelling(seen, key, list_key)
        return Variable(seen, codes)
    labels = [_spelling_in_data(label, seen) for label in listed]
    levels = as_levels(labels)
    if len(set(levels)) < len(levels) or not len(levels):
        raise InputError(f"{list_key} must list each value once, not {listed}.")
    positions = pd.Index(levels.astype(str)).get_indexer(seen.astype(str))
    if is_numeric(levels) and is_numeric(seen):
        positions = pd.Index(levels).get_indexer(seen)
    if (positions < 0).any():
        absent = int((positions < 0).argmax())
        raise InputError(
            f"{list_key} lacks '{seen[absent]}', which is in row {values.index[codes == absent][0]}"
            f". It lists {', '.join(map(str, levels))}. Add it, or drop such rows with data.keep."
        )
    return Variable(levels, np.append(positions, -1)[codes])


def _spelling_in_data(label: Any, seen: np.ndarray) -> Any:
    try:
        return seen[find_level("level", label, seen)]
    except InputError:
        return label  # a level may be listed and never seen


def _require_one_spelling(levels: np.ndarray, key: str, list_key: str) -> None:
    spellings: dict[str, Any] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", str(level)).casefold().rstrip(".")
        first = spellings.setdefault(" ".join(plain.split()), level)
        if first != level:
            raise InputError(
                f"{key} has the labels '{first}' and '{level}', which look like two spellings "
                f"of one. Correct the file, or list both in {list_key} if they are distinct."
            )
