"""Read Parquet, Feather and DataFrames, whose columns carry their own types."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.feather as feather
import pyarrow.parquet as pq

from ddc_lightning.data.files.archives import require_unpackable
from ddc_lightning.data.files.cells import Table, array_of, cell_text, is_date, is_text, text_array
from ddc_lightning.data.files.formats import File
from ddc_lightning.data.files.headers import Request
from ddc_lightning.data.files.options import ReadOptions
from ddc_lightning.errors import InputError


def read_parquet(file: File, request: Request, options: ReadOptions) -> Table:
    with pq.ParquetFile(file.path) as parquet:
        names, metadata = parquet.schema_arrow.names, parquet.metadata
        table = Table(str(file), named(names, file, options))
        positions = request.locate(table.header, file)
        wanted = sorted({names[at] for at in positions.values()})
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
        size = sum(each.total_uncompressed_size for each in chunks if each.path_in_schema in wanted)
        require_unpackable(file, max(size, 8 * metadata.num_rows))
        stored = parquet.read(wanted)
    table.rows = np.arange(1, metadata.num_rows + 1, dtype=np.int64)
    for name, at in positions.items():
        table.values[name] = simple(stored[names[at]], name, file)
    return table


def read_feather(file: File, request: Request, options: ReadOptions) -> Table:
    with pa.memory_map(str(file.path)) as source:
        if source.read(4) == b"FEA1":  # the first version, which is never compressed
            return read_frame(feather.read_feather(file.path), file, request, options)
    dataset = ds.dataset(file.path, format="feather")
    names = dataset.schema.names
    table = Table(str(file), named(names, file, options))
    positions = request.locate(table.header, file)
    require_unpackable(file, 8 * dataset.count_rows())
    stored = feather.read_table(file.path, sorted({0, *positions.values()}))
    table.rows = np.arange(1, stored.num_rows + 1, dtype=np.int64)
    for name, at in positions.items():
        table.values[name] = simple(stored[names[at]], name, file)
    return table


def read_frame(frame: pd.DataFrame, place: object, request: Request, options: ReadOptions) -> Table:
    if levels := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(levels)
    names = [cell_text(name) for name in frame.columns]
    table = Table(str(place), named(names, place, options))
    table.rows = np.arange(1, len(frame) + 1, dtype=np.int64)
    for name, at in request.locate(table.header, place, advice_on_names(names)).items():
        table.values[name] = from_series(frame.iloc[:, at], name, place, options)
    return table


def from_series(series: pd.Series, name: str, place: object, options: ReadOptions) -> pa.Array:
    try:
        values = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers and text in one column
        values = array_of(series.astype(object).where(series.notna(), None), options.decimal)
    return simple(values, name, place)


def named(header: Sequence[str], place: object, options: ReadOptions) -> list[str]:
    """Return `data.read.names` if they are given, and else the header."""
    if options.names is not None and len(options.names) != len(header):
        raise InputError(
            f"{place} has {len(header)} columns, but data.read.names lists {len(options.names)}. "
            "Name every column, in order."
        )
    return list(options.names or header)


def advice_on_names(header: Sequence[str]) -> str:
    unnamed = sum(name.lstrip("+-.")[:1].isdigit() for name in header) > len(header) / 3
    return " If the columns have no names, list them in data.read.names." * unnamed


def simple(values: pa.Array | pa.ChunkedArray, name: str, place: object) -> pa.Array:
    """Return `values` as text, numbers, booleans or dates."""
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if pa.types.is_dictionary(values.type):
        return simple(values.dictionary, name, place).take(values.indices)
    if isinstance(values, pa.ExtensionArray):
        if values.type.extension_name == "pandas.period":
            return pa.array(_periods(values).to_timestamp())
        return text_array([None if v is None else str(v) for v in values.to_pylist()])
    if pa.types.is_floating(values.type) and values.type.bit_width < 64:
        return _as_typed_in(values.cast(pa.float32()))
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
        f"{place}: column '{name}' has the type {values.type}. Store it as numbers, text or dates."
    )


def _as_typed_in(values: pa.Array) -> pa.Array:
    """Return single-precision numbers as their shortest decimals: 0.7, and not 0.699999988."""
    encoded = pc.dictionary_encode(values)
    exact = encoded.dictionary.cast(pa.float64())
    shortest = encoded.dictionary.cast(pa.string()).cast(pa.float64())
    return pc.if_else(pc.equal(exact, pc.floor(exact)), exact, shortest).take(encoded.indices)


def _periods(values: pa.ExtensionArray) -> pd.PeriodIndex:
    return pd.PeriodIndex(pd.PeriodDtype(values.type.freq).__from_arrow__(values))
