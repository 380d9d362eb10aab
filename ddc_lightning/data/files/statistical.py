"""Read the files of Stata, SAS and SPSS, with their value labels and dates."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from ddc_lightning.data.files.cells import Table
from ddc_lightning.data.files.formats import READ_FORMATS, File, optional_library
from ddc_lightning.data.files.headers import Request
from ddc_lightning.data.files.options import ReadOptions
from ddc_lightning.data.files.typed import from_series, named

_STATA_DATE = re.compile(r"%-?(?:t([cCdwmqh])|d)")
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_READERS = {".sas7bdat": "read_sas7bdat", ".xpt": "read_xport", ".por": "read_por"}


def read_stata(file: File, request: Request, options: ReadOptions) -> Table:
    with pd.read_stata(file.path, iterator=True) as reader:
        names = list(reader.variable_labels())
        table = Table(str(file), named(names, file, options))
        positions = request.locate(table.header, file)
        if not request.names:
            return table
        # pandas has no public way to ask for a variable's label set or display format.
        label_sets, formats = list(reader._lbllist), list(reader._fmtlist)
        wanted = sorted({names[at] for at in positions.values()}) or names[:1]
        frame = reader.read(columns=wanted, convert_categoricals=False, convert_dates=False)
        value_labels = reader.value_labels()
    table.rows = np.arange(1, len(frame) + 1, dtype=np.int64)
    for name, at in positions.items():
        series = frame[names[at]]
        if dated := _STATA_DATE.match(formats[at]):
            table.values[name] = _stata_dates(series.to_numpy(float), dated[1] or "d")
            continue
        table.values[name] = from_series(series, name, file, options)
        if value_labels.get(label_sets[at]):
            table.value_labels[name] = value_labels[label_sets[at]]
    return table


def _stata_dates(counts: np.ndarray, unit: str) -> pa.Array:
    """Return the dates of Stata's counts of periods since 1960. Its years have 52 weeks."""
    missing = np.isnan(counts)
    whole = np.floor(np.nan_to_num(counts)).astype(np.int64)
    if unit == "w":
        dates = (np.datetime64("1960", "Y") + whole // 52).astype("datetime64[D]") + whole % 52 * 7
    elif unit in _MONTHS_IN:
        dates = np.datetime64("1960-01", "M") + whole * _MONTHS_IN[unit]
    else:
        dates = np.datetime64("1960-01-01", "D" if unit == "d" else "ms") + whole
    return pa.array(dates.astype("datetime64[us]"), mask=missing)


def read_sas_or_spss(file: File, request: Request, options: ReadOptions) -> Table:
    library = optional_library("pyreadstat", READ_FORMATS[file.suffix].lower(), file)
    read = getattr(library, _READERS.get(file.suffix, "read_sav"))
    settings = {"encoding": options.encoding} if options.encoding and file.suffix != ".por" else {}
    names = read(str(file.path), metadataonly=True, **settings)[1].column_names
    table = Table(str(file), named(names, file, options))
    positions = request.locate(table.header, file)
    if not request.names:
        return table
    wanted = [names[at] for at in {0, *positions.values()}]
    frame, about = read(str(file.path), usecols=wanted, **settings)
    table.rows = np.arange(1, len(frame) + 1, dtype=np.int64)
    for name, at in positions.items():
        table.values[name] = from_series(frame[names[at]], name, file, options)
        if frame[names[at]].dtype.kind in "fi" and about.variable_value_labels.get(names[at]):
            table.value_labels[name] = about.variable_value_labels[names[at]]
    return table
