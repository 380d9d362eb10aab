"""A column as a file holds it, before its kind is applied."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddc_lightning.errors import InputError

MISSING_WORDS = frozenset(
    {"", ".", "..", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "(null)"}
    | {"#null!", r"\n", "-", "--", "–", "—"}
)
# These can name an action or a category, so they are missing everywhere but in labels.
MISSING_UNLESS_LABEL = frozenset(
    {"none", "missing", "?"} | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
)
PADDING = " \t\r\n\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff"
EXAMPLE_COUNT = 3


@dataclass
class Table:
    """The requested columns of a file, and what the file says about how to read them."""

    path: str  # as messages name it
    header: list[str]
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    values: dict[str, pa.Array] = field(default_factory=dict)
    row_word: str = "row"
    delimiter: str | None = None
    decimal_marks: frozenset[str] = frozenset()  # those that the first rows prove
    encoding_guessed: bool = False
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Column:
    table: Table
    name: str

    @property
    def values(self) -> pa.Array:
        return self.table.values[self.name]

    def error(self, at_fault: np.ndarray, problem: str, remedy: str) -> InputError:
        """Return the error that cites the first rows where `at_fault` is true."""
        positions = np.flatnonzero(at_fault)
        examples = ", ".join(
            f"{self.table.row_word} {self.table.rows[position]} "
            f"({str(self.values[int(position)].as_py())[:60]!r})"
            for position in positions[:EXAMPLE_COUNT]
        )
        others = len(positions) - EXAMPLE_COUNT
        more = f" and {others:,} more" if others > 0 else ""
        return InputError(
            f"{self.table.path}: column '{self.name}' {problem}: {examples}{more}. {remedy}"
        )


@dataclass(frozen=True)
class Distinct:
    """A column's distinct non-missing texts, so that each is parsed once."""

    column: Column
    texts: pa.Array
    codes: np.ndarray  # each row's place in `texts`, or -1 where it is missing

    @classmethod
    def of(cls, column: Column, as_labels: bool = False) -> "Distinct":
        encoded = pc.dictionary_encode(column.values)
        names = column.table.value_labels.get(column.name, {})
        texts = pc.utf8_trim(_as_text(encoded.dictionary, names), PADDING)
        missing = MISSING_WORDS if as_labels else MISSING_WORDS | MISSING_UNLESS_LABEL
        present = ~among(texts, missing)
        renumbered = np.append(np.where(present, np.cumsum(present) - 1, -1), -1).astype(np.int32)
        codes = renumbered[encoded.indices.fill_null(-1).to_numpy()]
        return cls(column, texts.filter(pa.array(present)), codes)

    def spread(self, parsed: np.ndarray, missing: Any = np.nan) -> np.ndarray:
        """Return one value a row from one value a distinct text."""
        return np.append(parsed, np.array([missing], dtype=parsed.dtype))[self.codes]

    def error(self, at_fault: np.ndarray, problem: str, remedy: str) -> InputError:
        return self.column.error(self.spread(at_fault, False), problem, remedy)

    def require(self, valid: np.ndarray, problem: str, remedy: str) -> None:
        if not valid.all():
            raise self.error(~valid, problem, remedy)


def is_text(values: pa.Array) -> bool:
    return bool(pa.types.is_string(values.type) or pa.types.is_large_string(values.type))


def is_date(values: pa.Array) -> bool:
    return bool(pa.types.is_timestamp(values.type) or pa.types.is_date(values.type))


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def among(texts: pa.Array, words: frozenset[str]) -> np.ndarray:
    found = pc.is_in(pc.utf8_lower(texts), pa.array(sorted(words), texts.type))
    return found.to_numpy(zero_copy_only=False)


def replace(texts: pa.Array, pattern: str, replacement: str) -> pa.Array:
    return pc.replace_substring_regex(texts, pattern, replacement)


def text_array(cells: Sequence[str | None]) -> pa.Array:
    return pa.array(cells, pa.large_string())


def cell_text(value: Any) -> str:
    """Spell a typed value as a CSV file would, so that labels agree across formats."""
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime):
        return str(value.replace(tzinfo=None)).removesuffix(" 00:00:00")
    return str(value)


def array_of(cells: Iterable[Any], decimal: str | None) -> pa.Array:
    """Return cells of any types as one array: typed if they agree, and text otherwise."""
    cells = [
        None if isinstance(cell, str) and cell.strip(PADDING).lower() in MISSING_WORDS else cell
        for cell in cells
    ]
    types = {type(cell) for cell in cells if cell is not None}
    if types <= {int, float} or types in ({bool}, {datetime}):
        try:
            return pa.array(cells, None if types else pa.float64())
        except (pa.ArrowInvalid, OverflowError):
            pass  # integers too long for their type survive as text
    return text_array([_unambiguous_text(cell, decimal) for cell in cells])


def _unambiguous_text(cell: Any, decimal: str | None) -> str:
    """Spell a cell of a mixed column so that a true 1.234 cannot be taken for 1234."""
    text = cell_text(cell)
    if not isinstance(cell, float):
        return text
    if len(text.partition(".")[2]) == 3 and "e" not in text:
        text += "0"
    return text.replace(".", decimal or ".")


def _as_text(values: pa.Array, names: dict[Any, str]) -> pa.Array:
    if is_text(values):
        return values
    if pa.types.is_integer(values.type) and not names:
        return values.cast(pa.large_string())
    return text_array([names.get(value) or cell_text(value) for value in values.to_pylist()])
