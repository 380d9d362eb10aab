"""Properties of the readers, on drawn tables and on drawn bytes."""

import contextlib
import csv
import io

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from ddc_lightning.data.files import ReadOptions, read_table, write_table
from ddc_lightning.errors import InputError

KINDS = {"id": "label", "day": "time", "x": "number", "town": "label"}
NUMBERS = st.floats(-1e15, 1e15).filter(lambda x: x == 0 or abs(x) > 1e-15)
TABLES = st.lists(
    st.tuples(
        st.integers(0, 10**14).map(str),
        st.dates(pd.Timestamp("1950-01-01").date(), pd.Timestamp("2049-12-31").date()),
        st.none() | NUMBERS,
        st.from_regex(r"""q[a-zé,;|"']{0,3}( [a-z])?""", fullmatch=True),
    ),
    min_size=1,
    max_size=6,
)


def frame_of(rows):
    return pd.DataFrame(rows, columns=list(KINDS)).astype({"day": "datetime64[us]", "x": float})


def assert_same(frame, rows):
    pd.testing.assert_frame_equal(
        frame.reset_index(drop=True), frame_of(rows), check_dtype=False, rtol=1e-15, atol=0
    )


@settings(max_examples=30)
@given(
    TABLES,
    st.sampled_from(",;\t| "),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_delimited_text_is_read_back(tmp_path_factory, rows, mark, end, quoting, encoding, named):
    text = io.StringIO()
    cells = [["NA" if cell is None else cell for cell in row] for row in rows]
    writer = csv.writer(text, delimiter=mark, lineterminator=end, quoting=quoting)
    writer.writerows([list(KINDS)] * named + cells)
    path = tmp_path_factory.mktemp("text") / "panel.txt"
    path.write_bytes(text.getvalue().encode(encoding))
    options = {} if named else {"names": list(KINDS), "delimiter": mark}
    assert_same(read_table(path, KINDS, ReadOptions(decimal="point", **options)), rows)


@given(TABLES, st.sampled_from(["parquet", "dta", "xlsx"]))
def test_a_typed_file_and_its_frame_are_read_alike(tmp_path_factory, rows, suffix):
    path = tmp_path_factory.mktemp("typed") / f"panel.{suffix}"
    write_table(frame_of(rows), path)
    assert_same(read_table(path, KINDS), rows)
    assert_same(read_table(frame_of(rows), KINDS), rows)


@given(st.integers(-999_999, 999_999), st.integers(0, 6))
def test_six_digits_survive_single_precision(digits, places):
    number = float(f"{digits}e-{places}")
    frame = pd.DataFrame({"x": np.array([number], np.float32)})
    assert read_table(frame, {"x": "number"})["x"].item() == number


@settings(max_examples=100)
@given(st.lists(st.sampled_from([*b'12,;. \t\n\r"-/xw#\xff\x00']), max_size=30).map(bytes))
def test_any_bytes_give_a_table_or_an_input_error(tmp_path_factory, body):
    path = tmp_path_factory.mktemp("bytes") / "panel.csv"
    path.write_bytes(b"id,x\n" + body)
    for kind in ("auto", "time"):
        with contextlib.suppress(InputError):
            frame = read_table(path, {"id": "label", "x": kind})
            assert frame.index.is_monotonic_increasing and frame.index[0] > 1
