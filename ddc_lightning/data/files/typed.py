"""Read Parquet and Stata files, whose columns carry their own types."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ddc_lightning.data.files.cells import Table, is_date, is_text, text_array
from ddc_lightning.data.files.headers import Request
from ddc_lightning.data.files.options import ReadOptions
from ddc_lightning.errors import InputError


def read_parquet(path: Path, request: Request, options: ReadOptions) -> Table:
    with pq.ParquetFile(path) as file:
        table = Table(path, file.schema_arrow.names)
        positions = request.locate(table.header, path)
        stored = file.read(sorted({table.header[at] for at in positions.values()}))
        table.rows = np.arange(1, file.metadata.num_rows + 1, dtype=np.int64)
    for name, at in positions.items():
        table.values[name] = _simple(stored[table.header[at]].combine_chunks(), name, path)
    return table


def _simple(values: pa.Array, name: str, path: Path) -> pa.Array:
    """Return `values` as text, numbers, booleans or dates."""
    if isinstance(values, pa.ExtensionArray):
        if values.type.extension_name == "pandas.period":
            return pa.array(_periods(values).to_timestamp())
        return text_array([None if v is None else str(v) for v in values.to_pylist()])
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_null(values.type) or pa.types.is_floating(values.type):
        return values.cast(pa.float64())
    if pa.types.is_decimal(values.type):
        whole = values.type.scale == 0  # long ids would lose digits as floats
        text = values.cast(pa.large_string())
        return text if whole else text.cast(pa.float64())
    if pa.types.is_integer(values.type) or pa.types.is_boolean(values.type):
        return values
    if is_text(values) or is_date(values):
        return values
    if str(values.type) in ("binary", "large_binary", "string_view"):
        return values.cast(pa.large_string())
    raise InputError(
        f"{path}: column '{name}' has the type {values.type}. Store it as numbers, text or dates."
    )


def _periods(values: pa.ExtensionArray) -> pd.PeriodIndex:
    return pd.PeriodIndex(pd.PeriodDtype(values.type.freq).__from_arrow__(values))


def read_stata(path: Path, request: Request, options: ReadOptions) -> Table:
    with pd.read_stata(path, iterator=True) as reader:
        table = Table(path, list(reader.variable_labels()))
        positions = request.locate(table.header, path)
        if not request.names:
            return table
        # pandas has no public way to ask for a variable's label set or display format.
        label_sets = dict(zip(table.header, reader._lbllist, strict=True))
        formats = dict(zip(table.header, reader._fmtlist, strict=True))
        wanted = sorted({table.header[at] for at in positions.values()}) or table.header[:1]
        frame = reader.read(columns=wanted, convert_categoricals=False)
        value_labels: dict[str, dict[Any, str]] = reader.value_labels()
    table.rows = np.arange(1, len(frame) + 1, dtype=np.int64)
    for name, at in positions.items():
        variable = table.header[at]
        series = frame[variable]
        if formats[variable].startswith("%ty") and series.dtype.kind == "M":
            series = series.dt.year  # a year is a period number in the other formats
        values = pa.Table.from_pandas(series.to_frame(), nthreads=1)[0].combine_chunks()
        table.values[name] = _simple(values, name, path)
        if value_labels.get(label_sets[variable]):
            table.value_labels[name] = value_labels[label_sets[variable]]
    return table
