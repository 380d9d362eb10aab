"""Split CSV and TSV files into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from ddc_lightning.data.files.cells import PADDING, Table, text_array
from ddc_lightning.data.files.decoding import read_as_utf8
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
from ddc_lightning.errors import InputError

# The comma is last, so that it loses a tie: it also occurs inside numbers.
_CANDIDATES = "\t;|,"
_DECLARED_DELIMITER = re.compile(rb'"?sep=([\t -~])"?[\t;,]*(?=\n)', re.IGNORECASE)

Record = tuple[int, list[str]]  # the line on which it starts, and its cells


def read_delimited(path: Path, request: Request, options: ReadOptions) -> Table:
    data, encoding_guessed = read_as_utf8(path, options.encoding)
    delimiter = options.delimiter
    if declared := _DECLARED_DELIMITER.match(data):
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() :]
    delimiter = delimiter or _detect_delimiter(data, path)
    sample = list(islice(_records(data, delimiter, path), SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{path} is empty.")
    header_index = find_header([cells for _, cells in sample], request)
    header_line, header = sample[header_index]
    body = [cells for _, cells in sample[header_index + 1 :]]
    table = Table(
        path,
        [name.strip(PADDING) for name in header],
        row_word="line",
        delimiter=delimiter,
        decimal_marks=proven_marks(body),
        encoding_guessed=encoding_guessed,
    )
    positions = request.locate(table.header, path, _advice(table))
    if request.names and body:
        first_line = sample[header_index + 1][0]
        if not _split_regular(table, data, delimiter, first_line, positions):
            _split_irregular(table, data, delimiter, header_line, positions)
        reject_repeated_header(table, positions)
        last_line = data.rstrip().rpartition(b"\n")[2]
        for _, cells in _records(last_line, delimiter, path, strict=False):
            reject_footer(cells, body[0], f"{path}, line {table.rows[-1]}")
    return table


def _advice(table: Table) -> str:
    if table.encoding_guessed and not "".join(table.header).isascii():
        return " The file is not UTF-8: if these names look wrong, set data.read.encoding."
    if len(table.header) == 1:
        return " If these are several names, set data.read.delimiter."
    return ""


def _records(data: bytes, delimiter: str, path: Path, strict: bool = True) -> Iterator[Record]:
    """Yield the non-empty records."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    if delimiter != " " and b'" ' in data:
        after_quote = re.compile(rf'(?<!")" +(?={re.escape(delimiter)}|$)')
        lines = (after_quote.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip(PADDING):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise InputError(
                f'{path}, line {line}: a quotation mark (") is not closed at the end of its cell. '
                "Close it, and double any quotation mark inside the cell."
            ) from None


def _detect_delimiter(data: bytes, path: Path) -> str:
    def rows_that_agree(delimiter: str) -> int:
        sample = islice(_records(data, delimiter, path, strict=False), SAMPLE_ROWS)
        widths = Counter(len(cells) for _, cells in sample)
        single = widths.pop(1, 0)
        agreeing = max(widths.values(), default=0)
        return agreeing if agreeing > 1 or agreeing >= single else 0

    scores = {delimiter: rows_that_agree(delimiter) for delimiter in _CANDIDATES}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    return "\t" if path.suffix.lower() in (".tsv", ".tab") else ","


def _split_regular(
    table: Table, data: bytes, delimiter: str, first_line: int, positions: dict[str, int]
) -> bool:
    """Fill `table` at speed if each line is one full record, and say whether that is so."""
    body = data.split(b"\n", first_line - 1)[-1].rstrip(b"\n") + b"\n"
    empty_row = rb'\n[\t "\xc2\xa0' + re.escape(delimiter.encode()) + rb"]*\n"
    odd_quotes = b'"' in body and (b' "' in body or body.count(b'"') % 2 == 1)
    if odd_quotes or delimiter == " " or not positions or re.search(empty_row, body):
        return False
    wanted = [str(position) for position in set(positions.values())]
    try:
        parsed = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(
                column_names=[str(position) for position in range(len(table.header))],
                use_threads=False,
            ),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.large_string())
            ),
        )
    except pa.ArrowInvalid:
        return False
    if parsed.num_rows != body.count(b"\n"):
        return False
    table.rows = np.arange(first_line, first_line + parsed.num_rows, dtype=np.int64)
    table.values = {name: parsed[str(at)].combine_chunks() for name, at in positions.items()}
    return True


def _split_irregular(
    table: Table, data: bytes, delimiter: str, header_line: int, positions: dict[str, int]
) -> None:
    """Fill `table` record by record, through empty rows and cells that span lines."""
    width, named = len(table.header), extent(table.header)
    lines: list[int] = []
    columns: dict[int, list[str]] = {position: [] for position in positions.values()}
    usual = None
    for line, cells in _records(data, delimiter, table.path):
        if line <= header_line:
            continue
        usual = usual or len(cells)
        # A trailing delimiter is harmless on every row. On one row it may be a shifted cell.
        if len(cells) != width and not (named <= len(cells) == usual and extent(cells) <= named):
            raise InputError(
                f"{table.path}, line {line}: {len(cells)} cells, but the header on line "
                f"{header_line} has {width}: {delimiter.join(cells)[:80]!r}. Correct or delete "
                f"the line, quote cells that contain {delimiter!r}, or set data.read.delimiter."
            )
        lines.append(line)
        for position, column in columns.items():
            column.append(cells[position])
    table.rows = np.array(lines, np.int64)
    table.values = {name: text_array(columns[at]) for name, at in positions.items()}
