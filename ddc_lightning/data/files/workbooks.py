"""The sheets of .xlsx, .xls and .ods files, behind one interface."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any
from xml.etree import ElementTree

from ddc_lightning.data.files.archives import require_unpackable_zip
from ddc_lightning.data.files.formats import File, optional_library
from ddc_lightning.limits import require_within

Row = tuple[int, Sequence[Any]]  # its number in the sheet, from 1, and its cells
Block = tuple[int, int, int, int]  # the first and last row, and the first and last column from 0
Survey = tuple[list[Block], list[tuple[int, int]]]  # merged cells, and formulas without a value

UNSAVED = "#UNSAVED!"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_PARAGRAPH = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}p"
_WIDEST = 16_384


@dataclass(frozen=True)
class Sheet:
    rows: Callable[[], Iterator[Row]]
    survey: Callable[[], Survey]
    visible: bool = True


@contextmanager
def open_sheets(file: File) -> Iterator[dict[str, Sheet]]:
    if not zipfile.is_zipfile(file.path) and file.suffix == ".xls":
        yield _xls_sheets(file)
        return
    require_unpackable_zip(file)
    if file.suffix == ".ods":
        yield _ods_sheets(file)
        return
    import openpyxl  # slow to import, and most runs never open a workbook

    # openpyxl warns about styles and extensions, which have no bearing on the values.
    with warnings.catch_warnings(action="ignore"), open(file.path, "rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with closing(book):
            yield {
                sheet.title: Sheet(
                    partial(_xlsx_rows, sheet, file),
                    partial(_xlsx_survey, sheet, file),
                    sheet.sheet_state == "visible",
                )
                for sheet in book.worksheets
            }


def _xlsx_rows(sheet: Any, file: File) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers record a wrong size, which would cut the table short
    size = 0
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        size += len(cells) or 1
        require_within("cells in a sheet", size, str(file), "Save it as CSV.")
        yield number, cells


def _xlsx_survey(sheet: Any, file: File) -> Survey:
    """Find in the sheet's XML what openpyxl passes over when it streams the values."""
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    with zipfile.ZipFile(file.path) as archive:
        text = archive.read(sheet._worksheet_path)
        books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(each)) for each in books)
    ranges = re.findall(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", text)
    bounds = [range_boundaries(each.decode()) for each in ranges]
    merged = [(top, bottom, left - 1, right - 1) for left, top, right, bottom in bounds]
    saved: dict[tuple[int, int], str | None] = {}
    if re.search(rb"[<:]f[ >/]", text):
        for _, cell in ElementTree.iterparse(io.BytesIO(text)):
            if cell.tag.endswith("}c") and cell.find("{*}f") is not None and cell.get("r"):
                row, column = coordinate_to_tuple(cell.get("r"))
                is_text = cell.get("t") in ("str", "inlineStr")
                saved[row, column - 1] = cell.findtext("{*}v") or ("" if is_text else None)
            elif cell.tag.endswith("}row"):
                cell.clear()
    # XlsxWriter stores 0 for every formula, and asks Excel to recalculate.
    stand_ins = stale and set(saved.values()) == {"0"}
    return merged, [place for place, value in saved.items() if stand_ins or value is None]


def _xls_sheets(file: File) -> dict[str, Sheet]:
    xlrd = optional_library("xlrd", "xls", file)
    book = xlrd.open_workbook(str(file.path), formatting_info=True, logfile=io.StringIO())
    convert = {
        xlrd.XL_CELL_DATE: lambda days: xlrd.xldate_as_datetime(days, book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }

    def rows(sheet: Any) -> Iterator[Row]:
        for number, cells in enumerate(sheet.get_rows(), 1):
            yield (
                number,
                [convert[c.ctype](c.value) if c.ctype in convert else c.value for c in cells],
            )

    def survey(sheet: Any) -> Survey:
        return [(top + 1, end, left, right - 1) for top, end, left, right in sheet.merged_cells], []

    return {
        sheet.name: Sheet(partial(rows, sheet), partial(survey, sheet), not sheet.visibility)
        for sheet in book.sheets()
    }


def _ods_sheets(file: File) -> dict[str, Sheet]:
    """Read the XML itself: the libraries turn merged cells and errors into blanks."""
    sheets = {}
    rows: list[Row] = []
    merged: list[Block] = []
    number, size = 1, 0
    with zipfile.ZipFile(file.path) as archive, archive.open("content.xml") as content:
        for _, element in ElementTree.iterparse(content):
            if element.tag == f"{_TABLE}table-row":
                cells = _ods_cells(element, number, merged)
                repeats = _count(element, "number-rows-repeated")
                size += len(cells) * repeats
                require_within("cells in a sheet", size, str(file), "Save it as CSV.")
                rows += [(number + extra, cells) for extra in range(repeats if cells else 0)]
                number += repeats
                element.clear()
            elif element.tag == f"{_TABLE}table":
                title = str(element.get(f"{_TABLE}name"))
                sheets[title] = Sheet(rows.__iter__, partial(lambda blocks: (blocks, []), merged))
                rows, merged, number = [], [], 1
    return sheets


def _ods_cells(row: ElementTree.Element, number: int, merged: list[Block]) -> list[Any]:
    cells: list[Any] = []
    at = 0
    for cell in row:
        repeats = min(_count(cell, "number-columns-repeated"), _WIDEST - at)
        down, across = _count(cell, "number-rows-spanned"), _count(cell, "number-columns-spanned")
        if down * across > 1:
            merged.append((number, number + down - 1, at, at + across - 1))
        if (value := _ods_value(cell)) is not None:
            cells += [None] * (at - len(cells)) + [value] * repeats
        at += repeats
    return cells


def _ods_value(cell: ElementTree.Element) -> Any:
    kind = cell.get(f"{_OFFICE}value-type")
    paragraphs = [_ods_text(each) for each in cell.findall(_PARAGRAPH)]
    text = "\n".join(paragraphs)
    if re.match(r"#[A-Z/0]+[!?]?$|Err:\d", text):
        return text
    if kind in ("float", "percentage", "currency") and cell.get(f"{_OFFICE}value"):
        return float(cell.attrib[f"{_OFFICE}value"])
    if kind == "date":
        return datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"])
    if kind == "boolean":
        return cell.get(f"{_OFFICE}boolean-value", "").lower() == "true"
    if cell.get(f"{_TABLE}formula") and kind is None and not paragraphs:
        return UNSAVED
    return cell.get(f"{_OFFICE}string-value") or text or None


def _ods_text(element: ElementTree.Element) -> str:
    own = " " if element.tag.endswith(("}s", "}tab")) else element.text or ""
    return own + "".join(_ods_text(child) + (child.tail or "") for child in element)


def _count(element: ElementTree.Element, name: str) -> int:
    return max(int(element.get(_TABLE + name, 1)), 1)
