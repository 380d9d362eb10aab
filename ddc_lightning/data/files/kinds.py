"""Give a column the kind that its caller asks for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ddc_lightning.data.files import dates
from ddc_lightning.data.files.cells import Column, Distinct, among, is_date, is_text, matches
from ddc_lightning.data.files.labels import read_labels
from ddc_lightning.data.files.numbers import looks_numeric, parse_numbers, plain_numbers
from ddc_lightning.data.files.options import Kind, ReadOptions

_YES = frozenset({"yes", "y", "true"})
_NO = frozenset({"no", "n", "false"})
_ONE, _ZERO = r"1(?:[.,]0+)?", r"-?0(?:[.,]0+)?"
_NEARLY_ALL = 0.9


def _as_number(column: Column, options: ReadOptions) -> np.ndarray:
    numbers = plain_numbers(column, options.decimal)
    if numbers is not None:
        return numbers
    distinct = Distinct.of(column)
    if _holds_answers(distinct):
        return _parse_flags(distinct)
    return parse_numbers(distinct, options.decimal)


def _as_flag(column: Column, options: ReadOptions) -> np.ndarray:
    distinct = Distinct.of(column)
    if column.name in column.table.value_labels and not _holds_answers(distinct):
        codes = _as_number(column, options)
        invalid = ~(np.isin(codes, (0, 1)) | np.isnan(codes))
        if invalid.any():
            raise column.error(invalid, "has codes other than 0 and 1", "Recode them.")
        return codes
    return _parse_flags(distinct)


def _holds_answers(distinct: Distinct) -> bool:
    words = among(distinct.texts, _YES | _NO)
    return bool(words.any() and (words | matches(distinct.texts, f"{_ONE}|{_ZERO}")).all())


def _parse_flags(distinct: Distinct) -> np.ndarray:
    yes = among(distinct.texts, _YES | {"t"}) | matches(distinct.texts, _ONE)
    no = among(distinct.texts, _NO | {"f"}) | matches(distinct.texts, _ZERO)
    distinct.require(
        yes | no, "has values that are neither yes nor no", "Use 0/1, yes/no, y/n or TRUE/FALSE."
    )
    return distinct.spread(yes.astype(np.float64))


def _as_time(column: Column, options: ReadOptions) -> np.ndarray:
    if is_date(column.values):
        return dates.typed_dates(column)
    if options.date_format and "%" in options.date_format:
        return dates.parse_with_pattern(Distinct.of(column), options.date_format)
    numbers = plain_numbers(column, options.decimal)
    if numbers is None:
        distinct = Distinct.of(column)
        numeric = looks_numeric(distinct.texts)
        if _share_of_rows(distinct, numeric) < 0.5:
            return dates.parse_dates(distinct, options.date_format)
        numbers = parse_numbers(distinct, options.decimal)
    return dates.periods_or_dates(column, numbers, options.date_format)


def _as_label(column: Column, options: ReadOptions) -> Any:
    return read_labels(column, options.decimal)


def _as_found(column: Column, options: ReadOptions) -> Any:
    has_value_labels = column.name in column.table.value_labels
    numbers = None if has_value_labels else plain_numbers(column, options.decimal)
    if numbers is not None:
        return numbers
    distinct = Distinct.of(column, as_labels=has_value_labels)
    if _holds_answers(distinct):
        return _parse_flags(distinct)
    numeric = looks_numeric(distinct.texts)
    if numeric.all():
        return parse_numbers(distinct, options.decimal if is_text(column.values) else ".")
    share = 0 if has_value_labels else _share_of_rows(distinct, numeric)
    # In a short file, one slip is more than a tenth of the rows.
    if share >= _NEARLY_ALL or (share > 0.5 and distinct.spread(~numeric, False).sum() == 1):
        raise distinct.error(
            ~numeric,
            "holds numbers apart from a few texts",
            "Correct them, or leave the cells blank if they are missing.",
        )
    return _as_label(column, options)


def _share_of_rows(distinct: Distinct, chosen: np.ndarray) -> float:
    codes = distinct.codes[distinct.codes >= 0]
    return float(chosen[codes].mean()) if len(codes) else 1.0


CONVERTERS: dict[Kind, Callable[[Column, ReadOptions], Any]] = {
    "number": _as_number,
    "flag": _as_flag,
    "time": _as_time,
    "label": _as_label,
    "auto": _as_found,
}
