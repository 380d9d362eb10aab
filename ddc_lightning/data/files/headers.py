"""Find the header row, and the requested columns in it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pyarrow.compute as pc

from ddc_lightning.data.files.cells import PADDING, Table, is_text
from ddc_lightning.errors import InputError, unknown

SAMPLE_ROWS = 200
_IGNORED_IN_NAMES = re.compile(r"[\s_\-\u2010-\u2015\u200b-\u200f\u2060\ufeff]")
_VALUE = re.compile(r"[-+]?\d[\d.,/: -]*")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)
_NOTE = re.compile(r"#|(source|notes?)\s*:", re.IGNORECASE)


def header_key(name: str) -> str:
    """Return the form under which names match: no case, spaces, underscores or hyphens."""
    return _IGNORED_IN_NAMES.sub("", unicodedata.normalize("NFKC", str(name))).casefold()


@dataclass(frozen=True)
class Request:
    """The columns that a caller wants. With no names, only the header is read.

    With `choose`, the names only help to find the header, and it then says what is wanted.
    `spelling_matters` says which columns cannot be parsed as numbers while the file is split.
    """

    names: Sequence[str] = ()
    optional: Collection[str] = ()
    choose: Callable[[Sequence[str]], Sequence[str]] | None = None
    spelling_matters: Callable[[str], bool] = lambda name: True

    def count_in(self, row: Sequence[str]) -> int:
        return len({header_key(name) for name in self.names} & {header_key(c) for c in row})

    def locate(self, header: Sequence[str], path: object, advice: str = "") -> dict[str, int]:
        """Return the position in `header` of each requested column that is there."""
        places_of: dict[str, list[int]] = {}
        for index, key in enumerate(map(header_key, header)):
            if key:
                places_of.setdefault(key, []).append(index)
        positions = {}
        names = self.choose(header) if self.choose else self.names
        for name in names:
            found = places_of.get(header_key(name), [])
            exact = [index for index in found if header[index] == name]
            if len(exact or found) > 1:
                places = " and ".join(f"'{header[i]}' (column {i + 1})" for i in found)
                raise InputError(
                    f"{path} has column '{name}' more than once: {places}. Rename or remove one."
                )
            if found:
                positions[name] = (exact or found)[0]
        absent = [n for n in dict.fromkeys(names) if n not in positions and n not in self.optional]
        if absent:
            raise InputError(f"{path} {_describe_absent(absent, header)}{advice}")
        return positions


def _describe_absent(absent: Sequence[str], header: Sequence[str]) -> str:
    by_key = {header_key(name): name for name in header if name}
    close = [by_key[key] for n in absent for key in get_close_matches(header_key(n), by_key, n=1)]
    hint = f" Did you mean {', '.join(map(repr, close))}?" if close else ""
    names = [name[:60] for name in header if name]
    listed = ", ".join(names[:40]) + (", …" if len(names) > 40 else "")
    return f"has no column {', '.join(map(repr, absent))}.{hint} Its columns are: {listed}."


def choose_table(
    scores: Mapping[str, Any], path: object, chosen: str | int | None, kind: str
) -> str:
    """Return the sheet or variable that `data.read.sheet` names, or else the one that fits best."""
    if chosen is not None:
        by_name = {name.strip().casefold(): name for name in scores}
        by_place = {str(place): name for place, name in enumerate(scores, 1)}
        name = (by_place | by_name).get(str(chosen).strip().casefold())
        if name is None:
            raise InputError(f"{path}: {unknown('data.read.sheet', chosen, scores)}")
        return str(chosen) if chosen in scores else name
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"{path} has several {kind} that may hold the data: {', '.join(map(repr, best))}. "
            "Choose one with data.read.sheet."
        )
    return best[0]


def header_and_start(
    rows: Sequence[Sequence[str]], request: Request, names: Sequence[str] | None
) -> tuple[list[str], int]:
    """Return the columns' names, and which of the first non-empty `rows` starts the data."""
    if names is None:
        index = _find_header(rows, request)
        return [name.strip(PADDING) for name in rows[index]], index + 1
    for index, row in enumerate(rows):
        is_title = _filled(row) == 1 < len(names) and not _VALUE.fullmatch(row[0].strip())
        if not is_title and not row[0].startswith(("#", "%")):
            return list(names), index + (Request(names).count_in(row) > len(names) / 2)
    return list(names), len(rows)


def extent(row: Sequence[str]) -> int:
    """Return the number of cells up to the last filled one."""
    return next((size for size in range(len(row), 0, -1) if row[size - 1].strip()), 0)


def _find_header(rows: Sequence[Sequence[str]], request: Request) -> int:
    """Return which of the first non-empty `rows` is the header, passing over titles."""
    extents = [extent(row) for row in rows]
    frequency = Counter(extents)
    usual = max(frequency, key=lambda size: (frequency[size], size))
    guess = next(index for index, size in enumerate(extents) if size >= usual)
    # A title can be as wide as rows whose last cells are missing: prefer a fuller row of names.
    for index in range(guess + 1, len(rows)):
        if any(_VALUE.fullmatch(cell.strip()) for cell in rows[index]):
            if _filled(rows[index - 1]) > _filled(rows[guess]) and index - 1 > guess:
                guess = index - 1
            break
    counts = [request.count_in(row) for row in rows]
    best = counts.index(max(counts))
    # One matching cell further down may be a value that happens to spell a column's name.
    convincing = counts[best] > 1 or best < guess
    return best if counts[best] > counts[guess] and convincing else guess


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def reject_footer(last_row: Sequence[str], first_row: Sequence[str], place: str) -> None:
    """Stop at a total or a note under the table, which would pass for one more observation."""
    start = last_row[0].strip()
    is_note = _NOTE.match(start) and _filled(last_row) == 1 < _filled(first_row)
    is_total = _TOTAL.fullmatch(start) and (
        _filled(last_row) < _filled(first_row) or _VALUE.fullmatch(first_row[0].strip())
    )
    if is_note or is_total:
        raise InputError(f"{place}: {start!r} starts a total or a note, not data. Delete it.")


def reject_repeated_header(table: Table, positions: dict[str, int]) -> None:
    """Stop at the second header of files that were joined end to end."""
    if len(positions) < 2:
        return
    repeated = np.arange(len(table.rows))
    for name, position in positions.items():
        values = table.values[name]
        if not is_text(values):
            return
        candidates = values if len(repeated) == len(values) else values.take(repeated)
        same = pc.equal(candidates, table.header[position]).fill_null(False)
        repeated = repeated[same.to_numpy(zero_copy_only=False)]
    if len(repeated):
        raise InputError(
            f"{table.path}, {table.row_word} {table.rows[repeated[0]]}: "
            "the header is repeated among the data. Delete it."
        )
