"""Turn cells into numbers, whichever decimal mark and digit grouping they use."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddc_lightning.data.files.cells import (
    MISSING_WORDS,
    PADDING,
    Column,
    Distinct,
    Table,
    among,
    is_date,
    is_text,
    matches,
    replace,
    text_array,
)

GAP = "[ '’\u00a0\u2009\u202f]"
_CURRENCY = "[$€£¥]"
_SPACE = "[ \u00a0\u202f]*"
_SETTLE = "data.read.decimal=point or data.read.decimal=comma"
_DOTTED_DATE = r"\d+\.\d\d?\.\d+\.?"
# Wider than what is read, so that 'auto' reports 5% or inf and does not make categories of them.
_NUMBER_LIKE = (
    rf"[-+]?[.,]?\d(?:[\d.,]|{GAP}\d\d\d)*(?:[eE][-+]?\d+)?{_SPACE}%?|[-+]?(?i:inf|infinity)"
)


def _number_pattern(mark: str) -> str:
    group = "," if mark == "." else r"\."
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?:{GAP}\d{{3}})+)"
    if mark == ".":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakh and crore
    return rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


def undecorated(texts: pa.Array) -> pa.Array:
    """Drop currency signs and write every kind of minus sign as a leading hyphen."""
    if matches(texts, r"[-+]?[\d.,]+").all():
        return texts
    texts = replace(texts, "[−–]", "-")
    texts = replace(texts, f"{_SPACE}{_CURRENCY}{_SPACE}(\\)?)$", r"\1")
    texts = replace(texts, f"^([-+(]?){_CURRENCY}{_SPACE}", r"\1")
    return replace(texts, r"^\((\d[\d.,]*)\)$", r"-\1")


def looks_numeric(texts: pa.Array) -> np.ndarray:
    return matches(undecorated(texts), _NUMBER_LIKE) & ~matches(texts, _DOTTED_DATE)


def proven_marks(rows: Sequence[Sequence[str]]) -> frozenset[str]:
    """Return the decimal marks that some column of `rows` cannot be read without."""
    proven = set()
    for cells in zip_longest(*rows, fillvalue=""):
        texts = pc.utf8_trim(text_array(cells), PADDING)
        texts = undecorated(texts.filter(pa.array(~among(texts, MISSING_WORDS))))
        fitting = [mark for mark in NUMBER if matches(texts, NUMBER[mark]).all()]
        if len(fitting) == 1:
            proven.update(fitting)
    return frozenset(proven)


def _mark_of_file(column: Column) -> str | None:
    table = column.table
    marks = set(table.decimal_marks)
    if table.delimiter == "," and "," in marks:
        return None  # a quoted "1,2" may be a list, which says nothing about 1.234 elsewhere
    return marks.pop() if len(marks) == 1 else None


def point_is_safe(table: Table) -> bool:
    """Say whether 1.234 is a fraction in this file when its own column does not tell."""
    return "," not in table.decimal_marks and (table.delimiter == "," or "." in table.decimal_marks)


def plain_spelling(distinct: Distinct, decimal: str | None) -> pa.Array:
    """Return the distinct texts with a decimal point and no grouping."""
    texts = undecorated(distinct.texts)
    fits = {mark: matches(texts, pattern) for mark, pattern in NUMBER.items()}
    distinct.require(
        fits["."] | fits[","],
        "has values that are not finite numbers",
        "Write them as plain numbers, or leave the cells blank if they are missing.",
    )
    mark = decimal or _detect_mark(distinct, texts, fits)
    distinct.require(
        fits[mark],
        f"has numbers that do not fit the decimal {'point' if mark == '.' else 'comma'}",
        f"Use one decimal mark throughout, and check the setting ({_SETTLE}).",
    )
    texts = replace(texts, rf"^\+|{GAP}|[{',' if mark == '.' else '.'}]", "")
    return pc.replace_substring(texts, ",", ".")


def _detect_mark(distinct: Distinct, texts: pa.Array, fits: dict[str, np.ndarray]) -> str:
    if not (fits["."] & fits[","]).all():
        return max(fits, key=lambda mark: distinct.spread(fits[mark], False).sum())
    has_point, has_comma = matches(texts, r".*\..*"), matches(texts, ".*,.*")
    if not has_comma.any() and (not has_point.any() or point_is_safe(distinct.column.table)):
        return "."
    mark = _mark_of_file(distinct.column)
    if mark is None:
        raise distinct.error(
            has_point | has_comma,
            "is ambiguous, as the mark may set off decimals or thousands",
            f"Name the decimal mark with {_SETTLE}.",
        )
    return mark


def plain_numbers(column: Column, decimal: str | None) -> np.ndarray | None:
    """Return the numbers of a column that needs no cleaning, or None."""
    values = column.values
    if is_date(values):
        return None
    if is_text(values) and (decimal == "," or not (decimal or point_is_safe(column.table))):
        return None
    try:
        # A failing cast is slow on a long column, so a short one goes first.
        values[:100].cast(pa.float64(), safe=False)
        numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return _finite(column, numbers)


def parse_numbers(distinct: Distinct, decimal: str | None) -> np.ndarray:
    numbers = plain_spelling(distinct, decimal).cast(pa.float64())
    return _finite(distinct.column, distinct.spread(numbers.to_numpy(zero_copy_only=False)))


def _finite(column: Column, numbers: np.ndarray) -> np.ndarray:
    infinite = np.isinf(numbers)
    if infinite.any():
        raise column.error(
            infinite, "has infinite values", "Correct them, or leave the cells blank."
        )
    return numbers
