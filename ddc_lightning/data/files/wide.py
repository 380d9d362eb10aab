"""Stack the columns of a wide file, such as Y1, Y2, …, into one row for each unit and period."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ddc_lightning.data.files.cells import Table, array_of, text_array
from ddc_lightning.data.files.dates import month_number
from ddc_lightning.data.files.headers import header_key
from ddc_lightning.errors import InputError

Stubs = dict[str, dict[str, str]]  # for each stub, the column of each suffix

_BETWEEN = r"[\s_.\-]*"
_SUFFIX = r"\d+|\d{4}[-/_.]?(?:[qmwhQMWH]?\d\d?)(?:[-/_.]\d\d?)?|[^\W\d_]{3,9}[-_ ]?\d{4}"


def find_stubs(header: Sequence[str], stubs: Sequence[str]) -> Stubs:
    """Return each stub's columns. A column belongs to the longest stub that fits it."""
    found: Stubs = {stub: {} for stub in stubs}
    patterns = {
        stub: re.compile(
            f"{_BETWEEN.join(map(re.escape, header_key(stub)))}{_BETWEEN}({_SUFFIX})", re.IGNORECASE
        )
        for stub in sorted(stubs, key=len, reverse=True)
    }
    for name in header:
        for stub, pattern in patterns.items():
            match = pattern.fullmatch(unicodedata.normalize("NFKC", name))
            if match and (suffix := _plain(match[1])) is not None:
                if (other := found[stub].get(suffix)) is not None:
                    raise InputError(
                        f"data.wide: '{other}' and '{name}' are both {stub} in period {suffix}. "
                        "Rename or remove one."
                    )
                found[stub][suffix] = name
                break
    if len(stubs) == 1 and not found[stubs[0]]:  # the columns may be bare years
        found[stubs[0]] = {str(int(name)): name for name in header if name.isdecimal()}
    return found


def _plain(suffix: str) -> str | None:
    if suffix.isdecimal():
        return str(int(suffix))
    word = re.match(r"[^\W\d_]+", suffix)
    return None if word and not month_number(word[0]) else re.sub("[_.]", "-", suffix)


def stacked(table: Table, stubs: Stubs, time: str, decimal: str | None) -> Table:
    """Return the long table. A period in which a unit has no value at all gets no row."""
    suffixes = list(dict.fromkeys(suffix for columns in stubs.values() for suffix in columns))
    if all(map(str.isdecimal, suffixes)):
        suffixes.sort(key=int)
    size = len(table.rows)
    row, period = np.divmod(np.arange(size * len(suffixes)), len(suffixes))
    values, labels = {}, dict(table.value_labels)
    for stub, columns in stubs.items():
        parts = _of_one_type([table.values[name] for name in columns.values()], decimal)
        typed = dict(zip(columns, parts, strict=True))
        joined = pa.concat_arrays([typed.get(s, pa.nulls(size, parts[0].type)) for s in suffixes])
        values[stub] = joined.take(period * size + row)
        for name in columns.values():
            if name in labels:
                labels[stub] = labels.get(stub, {}) | labels[name]
    filled = np.any([each.is_valid().to_numpy(False) for each in values.values()], axis=0)
    if not filled.any():
        raise InputError(f"{table.path}: every column of data.wide is blank.")
    values = {stub: each.filter(pa.array(filled)) for stub, each in values.items()}
    row, period = row[filled], period[filled]
    spread = {name for columns in stubs.values() for name in columns.values()}
    values |= {name: each.take(row) for name, each in table.values.items() if name not in spread}
    values[time] = text_array(suffixes).take(period)
    return replace(table, rows=table.rows[row], values=values, value_labels=labels)


def _of_one_type(parts: list[pa.Array], decimal: str | None) -> list[pa.Array]:
    types = {part.type for part in parts if part.null_count < len(part)} or {pa.float64()}
    if len(types) == 1:
        common = types.pop()
    elif all(pa.types.is_integer(each) or pa.types.is_floating(each) for each in types):
        common = pa.float64()
    else:
        cells = array_of([cell for part in parts for cell in part.to_pylist()], decimal)
        return [cells.slice(at * len(part), len(part)) for at, part in enumerate(parts)]
    return [
        pa.nulls(len(part), common) if part.null_count == len(part) else part.cast(common, False)
        for part in parts
    ]
