"""Split CSV and TSV files into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from ddc_lightning.data.files.cells import PADDING, Table, is_text, text_array
from ddc_lightning.data.files.decoding import read_as_utf8
from ddc_lightning.data.files.formats import File
from ddc_lightning.data.files.headers import (
    SAMPLE_ROWS,
    Request,
    extent,
    header_and_start,
    reject_footer,
    reject_repeated_header,
)
from ddc_lightning.data.files.numbers import point_is_safe, proven_marks
from ddc_lightning.data.files.options import ReadOptions
from ddc_lightning.data.files.typed import advice_on_names, named
from ddc_lightning.errors import InputError

# The comma is last, so that it loses a tie: it also occurs inside numbers.
_CANDIDATES = "\t;|,"
_BLANKS = ("", "NA", ".")
_PLAIN = re.compile(r"-?[0-9.]*(?:[eE][-+]?[0-9]+)?|NA")
_SAMPLE_BYTES = 1 << 20
_TITLE_ROWS = 30
_DECLARED_DELIMITER = re.compile(rb'"?sep=([\t -~])"?[\t;,]*(?=\n)', re.IGNORECASE)

Record = tuple[int, list[str]]  # the line on which it starts, and its cells


def read_delimited(file: File, request: Request, options: ReadOptions) -> Table:
    data, encoding_guessed = read_as_utf8(file, options.encoding)
    delimiter = options.delimiter
    if declared := _DECLARED_DELIMITER.match(data):
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() :]
    delimiter = delimiter or _detect_delimiter(data[:_SAMPLE_BYTES], file, request, options)
    if delimiter == " ":
        data = _single_spaced(data)
    sample = list(islice(_records(data, delimiter, file), SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{file} is empty.")
    header, start = header_and_start([cells for _, cells in sample], request, options.names)
    body = [cells for _, cells in sample[start:]]
    if options.names and body and not extent(body[0]) <= len(header) <= len(body[0]):
        named(body[0], file, options)
    table = Table(
        str(file),
        header if options.names else _aligned(header, body, request),
        row_word="line",
        delimiter=delimiter,
        decimal_marks=proven_marks(body),
        encoding_guessed=encoding_guessed,
    )
    positions = request.locate(table.header, file, _advice(table))
    if request.names and body:
        first_line, width = sample[start][0], len(body[0])
        numeric = _plain_columns(table, body, positions, request, options)
        attempts = dict.fromkeys([numeric, frozenset()] if width == len(table.header) else ())
        if not any(_split_regular(table, data, first_line, positions, each) for each in attempts):
            _split_irregular(table, data, first_line, positions)
        reject_repeated_header(table, positions)
        last_line = data[-_SAMPLE_BYTES:].rstrip().rpartition(b"\n")[2]
        for _, cells in _records(last_line, delimiter, file, strict=False):
            reject_footer(cells, body[0], f"{file}, line {table.rows[-1]}")
    return table


def _aligned(header: list[str], body: list[list[str]], request: Request) -> list[str]:
    """Allow for NumPy's # before the header, and for R's row names, which have no header."""
    if header[0] == "#" and body and len(body[0]) == len(header) - 1:
        return header[1:]
    if header[0].startswith("#") and request.count_in([header[0][1:]]):
        return [header[0][1:].strip(), *header[1:]]
    counted = all(cells[0] == str(number) for number, cells in enumerate(body, 1))
    if counted and len(body) > 1 and all(extent(cells) == len(header) + 1 for cells in body):
        return ["", *header]
    return header


def _advice(table: Table) -> str:
    if table.encoding_guessed and not "".join(table.header).isascii():
        return " The file is not UTF-8: if these names look wrong, set data.read.encoding."
    if len(table.header) == 1:
        return " If these are several names, set data.read.delimiter."
    return advice_on_names(table.header)


def _single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"    ", b" ").replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _records(data: bytes, delimiter: str, path: object, strict: bool = True) -> Iterator[Record]:
    """Yield the non-empty records."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace", newline="")
    if delimiter != " ":
        after_quote = re.compile(rf'(?<!")" +(?={re.escape(delimiter)}|$)')
        lines = (after_quote.sub('"', line) if '" ' in line else line for line in lines)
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


def _detect_delimiter(start: bytes, file: File, request: Request, options: ReadOptions) -> str:
    def fit(delimiter: str) -> tuple[int, int]:
        """Count the rows that agree in their number of cells, and the names that are found."""
        text = _single_spaced(start) if delimiter == " " else start
        rows = [cells for _, cells in islice(_records(text, delimiter, file, False), SAMPLE_ROWS)]
        widths = Counter(map(len, rows))
        if options.names and widths[len(options.names)]:
            return widths[len(options.names)], 1
        single = widths.pop(1, 0)
        agreeing = max(widths.values(), default=0)
        found = max(map(request.count_in, rows[:_TITLE_ROWS]), default=0)
        return agreeing if agreeing > 1 or agreeing >= single else 0, found

    fits = {delimiter: fit(delimiter) for delimiter in _CANDIDATES}
    best = max(fits, key=lambda delimiter: fits[delimiter][0])
    (agreeing, found), (spaced, found_spaced) = fits[best], fit(" ")
    # Labels and titles hold spaces too, so spaces must do better than the rest.
    is_single = not agreeing and found
    if not is_single and spaced and (found_spaced, spaced) > (found, agreeing):
        return " "
    if agreeing:
        return best
    return "\t" if file.suffix in (".tsv", ".tab") else ","


def _plain_columns(
    table: Table,
    body: list[list[str]],
    positions: dict[str, int],
    request: Request,
    options: ReadOptions,
) -> frozenset[int]:
    """Return the columns that start with plain numbers, which are parsed without keeping text."""
    if (
        options.decimal == ","
        or options.date_format
        or not (options.decimal or point_is_safe(table))
    ):
        return frozenset()
    spelled = {at for name, at in positions.items() if request.spelling_matters(name)}
    return frozenset(
        at
        for at in set(positions.values()) - spelled
        if all(_PLAIN.fullmatch("".join(cells[at : at + 1])) for cells in body)
    )


def _split_regular(
    table: Table, data: bytes, first_line: int, positions: dict[str, int], numeric: frozenset[int]
) -> bool:
    """Fill `table` at speed if each line is one full record or empty, and say if that is so."""
    start = 0
    for _ in range(first_line - 1):
        start = data.index(b"\n", start) + 1
    quoted = data.find(b'"', start) >= 0
    loose = quoted and table.delimiter != " " and data.find(b' "', start) >= 0
    if loose or not positions or (quoted and data.count(b'"', start) % 2):
        return False
    width, text = len(table.header), pa.string() if len(data) < 2**31 else pa.large_string()
    wanted = [str(position) for position in set(positions.values())]
    try:
        parsed = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:]),
            arrow_csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=False),
            arrow_csv.ParseOptions(
                delimiter=table.delimiter, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(
                include_columns=wanted,
                column_types={at: pa.float64() if int(at) in numeric else text for at in wanted},
                null_values=_BLANKS,
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return False
    if quoted and parsed.num_rows != data.count(b"\n", start) + (not data.endswith(b"\n")):
        return False
    table.rows = np.arange(first_line, first_line + parsed.num_rows, dtype=np.int64)
    empty = _empty_lines(parsed, data, start, str(table.delimiter))
    if empty.any():
        parsed, table.rows = parsed.filter(pa.array(~empty)), table.rows[~empty]
    columns = dict(zip(wanted, parsed.select(wanted).columns, strict=True))
    del parsed
    joined = {at: columns.pop(at).combine_chunks() for at in wanted}  # one copy at a time
    table.values = {name: joined[str(at)] for name, at in positions.items()}
    return True


def _empty_lines(parsed: pa.Table, data: bytes, start: int, delimiter: str) -> np.ndarray:
    empty = np.ones(parsed.num_rows, bool)
    for column in sorted(parsed.columns, key=is_text):
        if empty.any():
            blank = pc.equal(pc.utf8_trim(column, PADDING), "") if is_text(column) else None
            empty &= (column.is_null() if blank is None else blank.fill_null(True)).to_numpy()
    if empty.any():  # in the requested columns: the others decide
        ends = np.flatnonzero(np.frombuffer(data, np.uint8, offset=start) == ord("\n")) + start
        starts, ends = np.append(start, ends + 1), np.append(ends, len(data))
        for at in np.flatnonzero(empty):
            empty[at] = not data[starts[at] : ends[at]].decode().strip(f'{PADDING}"{delimiter}')
    return empty


def _split_irregular(table: Table, data: bytes, first_line: int, positions: dict[str, int]) -> None:
    """Fill `table` record by record, through cells that span lines."""
    width, filled, delimiter = len(table.header), extent(table.header), str(table.delimiter)
    lines: list[int] = []
    columns: dict[int, list[str | None]] = {position: [] for position in positions.values()}
    usual = None
    for line, cells in _records(data, delimiter, table.path):
        if line < first_line:
            continue
        usual = usual or len(cells)
        # A trailing delimiter is harmless on every row. On one row it may be a shifted cell.
        if len(cells) != width and not (filled <= len(cells) == usual and extent(cells) <= filled):
            raise InputError(
                f"{table.path}, line {line}: {len(cells)} cells, but the header has {width}: "
                f"{delimiter.join(cells)[:80]!r}. Correct or delete the line, quote cells that "
                f"contain {delimiter!r}, or set data.read.delimiter."
            )
        lines.append(line)
        for position, column in columns.items():
            column.append(None if cells[position] in _BLANKS else cells[position])
    table.rows = np.array(lines, np.int64)
    table.values = {name: text_array(columns[at]) for name, at in positions.items()}
