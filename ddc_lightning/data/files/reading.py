"""Read the requested columns of a file, whatever its format."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd

from ddc_lightning.data.files.cells import Column, Table
from ddc_lightning.data.files.delimited import read_delimited
from ddc_lightning.data.files.excel import read_excel
from ddc_lightning.data.files.formats import format_of
from ddc_lightning.data.files.headers import Request
from ddc_lightning.data.files.kinds import CONVERTERS
from ddc_lightning.data.files.options import Kind, ReadOptions
from ddc_lightning.data.files.typed import read_parquet, read_stata
from ddc_lightning.errors import InputError, require_choice

_BINARY_READERS = {"Parquet": read_parquet, "Stata": read_stata, "Excel": read_excel}


def read_table(
    path: str | os.PathLike[str],
    columns: Mapping[str, Kind],
    options: ReadOptions | None = None,
    optional: Collection[str] = (),
) -> pd.DataFrame:
    """Return `columns` under the requested names, each converted to its kind.

    Rows keep the file's order, and the index holds their line or row numbers in the file.
    A column in `optional` is left out if the file lacks it.
    """
    options = options or ReadOptions()
    if not columns:
        raise InputError(f"No columns are requested from {path}.")
    for kind in columns.values():
        require_choice("column kind", kind, CONVERTERS)
    table = _load(path, Request(list(columns), optional), options)
    if not len(table.rows):
        raise InputError(f"{table.path} has a header but no rows of data.")
    converted = {
        name: CONVERTERS[columns[name]](Column(table, name), options) for name in table.values
    }
    return pd.DataFrame(converted, index=pd.Index(table.rows))


def column_names(path: str | os.PathLike[str], options: ReadOptions | None = None) -> list[str]:
    """Return the names in the file's header, without those that are blank."""
    return [name for name in _load(path, Request(), options or ReadOptions()).header if name]


def _load(location: str | os.PathLike[str], request: Request, options: ReadOptions) -> Table:
    path = Path(os.path.expanduser(location))
    try:
        _require_file(path)
        file_format = format_of(path)
        if file_format not in _BINARY_READERS:
            return read_delimited(path, request, options)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    try:
        return _BINARY_READERS[file_format](path, request, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # these libraries fail on a damaged file in no fixed way
        raise InputError(
            f"{path} cannot be read in {file_format} format ({error}). Check that it is "
            "complete, has no password, and is in the format that its name says."
        ) from error


def _require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a directory. Give the path of a file.")
    if not path.exists():
        raise InputError(f"There is no file {path.absolute()}. Check the path.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty.")
