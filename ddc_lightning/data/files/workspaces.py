"""Read the workspaces of R and MATLAB, which may hold several tables."""

import os
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.files.archives import require_unpackable
from ddc_lightning.data.files.cells import Table
from ddc_lightning.data.files.formats import File, optional_library
from ddc_lightning.data.files.headers import Request, choose_table
from ddc_lightning.data.files.options import ReadOptions
from ddc_lightning.data.files.typed import read_frame
from ddc_lightning.errors import InputError

_COMPRESSED = 15  # the type of a compressed element in a MAT-file
_NO_INTEGER64 = np.iinfo(np.int64).min


def read_r(file: File, request: Request, options: ReadOptions) -> Table:
    rdata = optional_library("rdata", "r", file)
    labels: dict[str, dict[Any, str]] = {}

    def data_frame(columns: Mapping[str, Any], attributes: Any) -> pd.DataFrame:
        plain = {}
        for name, values in columns.items():
            if isinstance(values, _LabelledVector):
                labels[str(name)], values = values.labels, values.numbers
            if np.ndim(values) == 1 and not isinstance(values, list):
                plain[str(name)] = _unmasked(values)
        return pd.DataFrame(plain)

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": data_frame,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
        "POSIXct": _clock_times,
        "integer64": _long_integers,
        "haven_labelled": _LabelledVector,
    }
    with warnings.catch_warnings(action="ignore"):  # about classes that add nothing to the values
        parsed = rdata.parser.parse_file(file.path, extension=file.suffix)
        content = rdata.conversion.convert(
            parsed, classes, default_encoding=options.encoding or "utf-8"
        )
    variables = content if isinstance(content, dict) else {file.path.stem: content}
    table = _chosen(variables, file, request, options)
    for name, at in request.locate(table.header, file).items():
        if table.header[at] in labels:
            table.value_labels[name] = labels[table.header[at]]
    return table


class _LabelledVector:
    """A column that came into R from Stata or SPSS."""

    def __init__(self, numbers: Any, attributes: Mapping[str, Any]) -> None:
        self.numbers, named = numbers, attributes.get("labels", ())
        has_names = hasattr(named, "coords") and named.dtype.kind in "fi"
        texts = named.coords[named.dims[0]].values if has_names else ()
        self.labels = {float(named[at]): str(text) for at, text in enumerate(texts)}


def _unmasked(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return _floats(values)
    return values if isinstance(values, pd.Categorical | pd.Index) else pd.array(np.asarray(values))


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _clock_times(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    times = pd.to_datetime(_floats(seconds), unit="s", utc=True)
    return times.tz_convert(str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC")


def _long_integers(bits: Any, attributes: Any) -> pd.Index:
    """Package bit64, which fread uses for long ids, keeps integers in the bits of doubles."""
    integers = np.array(bits, np.float64).view(np.int64)
    return pd.Index(pd.arrays.IntegerArray(integers, integers == _NO_INTEGER64))


def read_matlab(file: File, request: Request, options: ReadOptions) -> Table:
    from scipy.io import matlab

    path = str(file.path)
    if matlab.matfile_version(path)[0] == 2:
        raise InputError(f"{file} is in MATLAB's format 7.3. Save it with: save(name, '-v7')")
    _require_inflatable(file)
    variables = matlab.loadmat(path, simplify_cells=True)
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    return _chosen(variables, file, request, options)


def _require_inflatable(file: File) -> None:
    """Add up the sizes that the compressed variables of a version 5 file declare."""
    with open(file.path, "rb") as stream:
        order = {b"IM": "<II", b"MI": ">II"}.get(stream.read(128)[126:])
        size = 0
        while order and len(tag := stream.read(8)) == 8:
            kind, length = struct.unpack(order, tag)
            start = stream.read(min(length, 1024))
            stream.seek(length - len(start), os.SEEK_CUR)
            if kind == _COMPRESSED:
                size += struct.unpack(order, zlib.decompressobj().decompress(start, 8))[1]
    require_unpackable(file, size)


def _chosen(
    variables: Mapping[str, Any], file: File, request: Request, options: ReadOptions
) -> Table:
    frames = {str(name): _as_frame(value) for name, value in variables.items()}
    frames["(the loose variables)"] = _side_by_side(variables)
    tables = {name: frame for name, frame in frames.items() if frame is not None}
    if not tables:
        remedy = "Save a data frame."
        if file.suffix == ".mat":
            remedy = "Save a matrix, or a table T as table2struct(T, 'ToScalar', true)."
        raise InputError(f"{file} holds no table that can be read. {remedy}")
    scores = {
        name: (
            frame.shape[1] == len(options.names or ()),
            request.count_in([str(each) for each in frame.columns]),
            name in variables,
        )
        for name, frame in tables.items()
    }
    name = choose_table(scores, file, options.sheet, "variables")
    return read_frame(tables[name], file, request, options)


def _as_frame(value: Any) -> pd.DataFrame | None:
    if isinstance(value, pd.DataFrame):
        return value
    if isinstance(value, dict):
        return _side_by_side(value)
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        return pd.DataFrame(value).map(lambda cell: cell if np.size(cell) else None)
    if not hasattr(value, "dtype") or np.ndim(value) != 2:
        return None
    names = getattr(value, "coords", {}).get(getattr(value, "dims", (0, 1))[1])
    columns = range(1, value.shape[1] + 1) if names is None else names.values
    return pd.DataFrame(_floats(value) if value.dtype.kind in "biuf" else value, columns=columns)


def _side_by_side(variables: Mapping[str, Any]) -> pd.DataFrame | None:
    """Join the vectors of the commonest length. A matrix Y gives the columns Y1, Y2, …"""
    arrays = {
        str(name): value
        for name, value in variables.items()
        if isinstance(value, np.ndarray | pd.Categorical) and value.ndim in (1, 2) and value.size
    }
    if not arrays:
        return None
    lengths = Counter(len(value) for value in arrays.values())
    length = max(lengths, key=lambda size: (lengths[size], size))
    columns = {}
    for name, value in arrays.items():
        if len(value) != length:
            continue
        if value.dtype == object and isinstance(value, np.ndarray):  # an empty cell is an array
            value = np.frompyfunc(lambda cell: cell if np.size(cell) else None, 1, 1)(value)
        if value.ndim == 1:
            columns[name] = _unmasked(value)
        else:
            columns |= {f"{name}_{at + 1}": _unmasked(each) for at, each in enumerate(value.T)}
    return pd.DataFrame(columns)
