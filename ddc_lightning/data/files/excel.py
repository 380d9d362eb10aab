"""Find the table in a spreadsheet."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from ddc_lightning.data.files.cells import PADDING, Table, array_of, cell_text
from ddc_lightning.data.files.formats import File
from ddc_lightning.data.files.headers import (
    SAMPLE_ROWS,
    Request,
    choose_table,
    extent,
    header_and_start,
    reject_footer,
    reject_repeated_header,
)
from ddc_lightning.data.files.numbers import proven_marks
from ddc_lightning.data.files.options import ReadOptions
from ddc_lightning.data.files.typed import advice_on_names, named
from ddc_lightning.data.files.workbooks import UNSAVED, Block, Row, Sheet, open_sheets
from ddc_lightning.errors import InputError


def read_workbook(file: File, request: Request, options: ReadOptions) -> Table:
    with open_sheets(file) as sheets:
        scores = {title: _score(sheet, request, options) for title, sheet in sheets.items()}
        if not any(scores.values()):
            raise InputError(f"{file} is empty.")
        title = choose_table(scores, file, options.sheet, "sheets")
        rows = dict(islice(_filled(sheets[title]), None if request.names else SAMPLE_ROWS))
        merged, unsaved = sheets[title].survey() if request.names else ([], [])
    if not rows:
        raise InputError(f"{file}: sheet '{title}' is empty.")
    for number, at in unsaved:
        _put(rows, number, at, UNSAVED)
    header, start = _header(list(islice(rows.items(), SAMPLE_ROWS)), request, options)
    numbers = list(rows)[start:]
    _unmerge(rows, numbers, merged)
    body = [rows[number] for number in numbers]
    if options.names and body:
        named([""] * max(extent(_texts(cells)) for cells in body[:SAMPLE_ROWS]), file, options)
    texts = [[c if isinstance(c, str) else "" for c in cells] for cells in body[:SAMPLE_ROWS]]
    table = Table(str(file), header, decimal_marks=proven_marks(texts))
    positions = request.locate(header, file, advice_on_names(header))
    if request.names and body:
        table.rows = np.array(numbers, np.int64)
        for name, at in positions.items():
            column = [cells[at] if at < len(cells) else None for cells in body]
            if UNSAVED in column:
                raise InputError(
                    f"{file}, row {numbers[column.index(UNSAVED)]}: column '{name}' has formulas "
                    "whose values were never saved. Open the file in Excel or LibreOffice, "
                    "recalculate it, and save it again."
                )
            table.values[name] = array_of(column, options.decimal)
        reject_repeated_header(table, positions)
        reject_footer(_texts(body[-1]), _texts(body[0]), f"{file}, row {numbers[-1]}")
    return table


def _filled(sheet: Sheet) -> Iterator[Row]:
    for number, cells in sheet.rows():
        if any(cell is not None and str(cell).strip(PADDING) for cell in cells):
            yield number, cells


def _put(rows: dict[int, Sequence[Any]], number: int, at: int, value: Any) -> None:
    if (cells := rows.get(number)) is not None:
        rows[number] = [*cells[:at], *[None] * (at - len(cells)), value, *cells[at + 1 :]]


def _unmerge(rows: dict[int, Sequence[Any]], numbers: list[int], merged: list[Block]) -> None:
    """Give every cell of a merged block of data the value that the sheet shows there."""
    width = max(map(len, rows.values()))
    for top, bottom, left, right in merged:
        if numbers and top >= numbers[0] and left < len(rows.get(top, ())):
            for number in numbers[bisect_left(numbers, top) : bisect_right(numbers, bottom)]:
                for at in range(left, min(right + 1, width)):
                    _put(rows, number, at, rows[top][left])


def _texts(cells: Sequence[Any]) -> list[str]:
    return [cell_text(cell).strip(PADDING) for cell in cells]


def _header(sample: list[Row], request: Request, options: ReadOptions) -> tuple[list[str], int]:
    return header_and_start([_texts(cells) for _, cells in sample], request, options.names)


def _score(sheet: Sheet, request: Request, options: ReadOptions) -> tuple[int, ...]:
    sample = list(islice(_filled(sheet), SAMPLE_ROWS))
    if not sample:
        return ()
    header, start = _header(sample, request, options)
    return request.count_in(header), extent(header) > 1 and start < len(sample), sheet.visible
