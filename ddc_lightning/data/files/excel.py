"""Read one sheet of an Excel workbook."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ddc_lightning.data.files.cells import MISSING_WORDS, PADDING, Table, cell_text, text_array
from ddc_lightning.data.files.headers import (
    SAMPLE_ROWS,
    Request,
    extent,
    find_header,
    reject_footer,
    reject_repeated_header,
)
from ddc_lightning.data.files.numbers import proven_marks
from ddc_lightning.data.files.options import ReadOptions
from ddc_lightning.errors import InputError, unknown

Row = tuple[int, Sequence[Any]]  # its number in the sheet, and its cells


def read_excel(path: Path, request: Request, options: ReadOptions) -> Table:
    import openpyxl  # slow to import, and most runs never open a workbook

    with warnings.catch_warnings():
        # openpyxl warns about styles and extensions, which have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as workbook:
            sheet = _choose_sheet(workbook.worksheets, path, request, options.sheet)
            rows = list(islice(_rows(sheet), None if request.names else SAMPLE_ROWS))
    if not rows:
        raise InputError(f"{path}: sheet '{sheet.title}' is empty.")
    header_index, header = _header(rows[:SAMPLE_ROWS], request)
    body = rows[header_index + 1 :]
    texts = [[c if isinstance(c, str) else "" for c in cells] for _, cells in body[:SAMPLE_ROWS]]
    table = Table(path, header, decimal_marks=proven_marks(texts))
    positions = request.locate(header, path)
    if request.names and body:
        table.rows = np.array([number for number, _ in body], np.int64)
        for name, at in positions.items():
            column = [cells[at] if at < len(cells) else None for _, cells in body]
            table.values[name] = _as_array(column, options.decimal)
        reject_repeated_header(table, positions)
        reject_footer(_texts(body[-1][1]), _texts(body[0][1]), f"{path}, row {body[-1][0]}")
    return table


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers record a wrong size, which would cut the table short
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        if any(cell is not None and str(cell).strip(PADDING) for cell in cells):
            yield number, cells


def _texts(cells: Sequence[Any]) -> list[str]:
    return [cell_text(cell).strip(PADDING) for cell in cells]


def _header(sample: list[Row], request: Request) -> tuple[int, list[str]]:
    rows = [_texts(cells) for _, cells in sample]
    index = find_header(rows, request)
    return index, rows[index]


def _choose_sheet(sheets: list[Any], path: Path, request: Request, chosen: str | int | None) -> Any:
    if chosen is not None:
        by_name = {sheet.title.strip().casefold(): sheet for sheet in sheets}
        by_place = {str(place): sheet for place, sheet in enumerate(sheets, 1)}
        sheet = (by_place | by_name).get(str(chosen).strip().casefold())
        if sheet is None:
            titles = [sheet.title for sheet in sheets]
            raise InputError(f"{path}: {unknown('data.read.sheet', chosen, titles)}")
        return sheet
    scores = {}
    for sheet in sheets:
        if sample := list(islice(_rows(sheet), SAMPLE_ROWS)):
            index, header = _header(sample, request)
            is_table = extent(header) > 1 and index + 1 < len(sample)
            scores[sheet] = (request.count_in(header), is_table, sheet.sheet_state == "visible")
    if not scores:
        raise InputError(f"{path} is empty.")
    best = [sheet for sheet, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"{path} has several sheets that may hold the data: "
            f"{', '.join(repr(sheet.title) for sheet in best)}. Choose one with data.read.sheet."
        )
    return best[0]


def _as_array(cells: list[Any], decimal: str | None) -> pa.Array:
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
