"""Read the requested columns of a file, whatever its format."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import pyarrow as pa

from ddc_lightning.data.files.archives import unpacked
from ddc_lightning.data.files.cells import Column, Table, text_array
from ddc_lightning.data.files.delimited import read_delimited
from ddc_lightning.data.files.excel import read_workbook
from ddc_lightning.data.files.formats import File, read_format_of
from ddc_lightning.data.files.headers import Request
from ddc_lightning.data.files.kinds import CONVERTERS
from ddc_lightning.data.files.options import Kind, ReadOptions
from ddc_lightning.data.files.statistical import read_sas_or_spss, read_stata
from ddc_lightning.data.files.typed import read_feather, read_frame, read_parquet
from ddc_lightning.data.files.workspaces import read_matlab, read_r
from ddc_lightning.errors import InputError, require_choice

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_BINARY_READERS = {
    "Parquet": read_parquet,
    "Feather": read_feather,
    "Stata": read_stata,
    "SAS": read_sas_or_spss,
    "SPSS": read_sas_or_spss,
    "R": read_r,
    "MATLAB": read_matlab,
    "Excel": read_workbook,
    "Excel 97": read_workbook,
    "OpenDocument": read_workbook,
}


def read_table(
    path: Source,
    columns: Mapping[str, Kind],
    options: ReadOptions | None = None,
    optional: Collection[str] = (),
) -> pd.DataFrame:
    """Return `columns` of a file or a DataFrame, each converted to its kind.

    Rows keep the file's order, and the index holds their line or row numbers in the file.
    A column in `optional` is left out if the file lacks it.
    """
    options = options or ReadOptions()
    if not columns:
        raise InputError(f"No columns are requested from {path}.")
    for kind in columns.values():
        require_choice("column kind", kind, CONVERTERS)
    request = Request(list(columns), optional, spelling_matters=lambda x: columns[x] == "label")
    frame = convert(load(path, request, options), columns, options)
    for name in frame.select_dtypes("category"):
        codes, labels = frame[name].cat.codes.to_numpy(), frame[name].cat.categories
        texts = text_array(list(labels)).take(pa.array(codes, mask=codes < 0))
        frame[name] = pd.arrays.ArrowStringArray(texts)
    return frame


def column_names(path: Source, options: ReadOptions | None = None) -> list[str]:
    """Return the names in the file's header, without those that are blank."""
    return [name for name in load(path, Request(), options or ReadOptions()).header if name]


def convert(table: Table, kinds: Mapping[str, Kind], options: ReadOptions) -> pd.DataFrame:
    """Give each column its kind, with labels as categories. This uses the table's cells up."""
    converted = {}
    for name in list(table.values):
        converted[name] = CONVERTERS[kinds[name]](Column(table, name), options)
        del table.values[name]
    pa.default_memory_pool().release_unused()
    return pd.DataFrame(converted, index=pd.Index(table.rows), copy=False)


def load(source: Source, request: Request, options: ReadOptions) -> Table:
    """Return the requested columns as the file holds them."""
    if isinstance(source, pd.DataFrame):
        table = read_frame(source, "The DataFrame", request, options)
    else:
        table = _load_file(Path(os.path.expanduser(source)), request, options)
    if request.names and not len(table.rows):
        raise InputError(f"{table.path} has a header but no rows of data.")
    return table


def _load_file(path: Path, request: Request, options: ReadOptions) -> Table:
    try:
        _require_file(path)
        with unpacked(path, options.member) as file:
            return _read(file, request, options)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error


def _read(file: File, request: Request, options: ReadOptions) -> Table:
    file_format = read_format_of(file)
    if file_format not in _BINARY_READERS:
        return read_delimited(file, request, options)
    try:
        return _BINARY_READERS[file_format](file, request, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # these libraries fail on a damaged file in no fixed way
        raise InputError(
            f"{file} cannot be read in {file_format} format ({error}). Check that it is "
            "complete, has no password, and is in the format that its name says."
        ) from error


def _require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a directory. Give the path of a file.")
    if not path.exists():
        raise InputError(f"There is no file {path.absolute()}. Check the path.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty.")
