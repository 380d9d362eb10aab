"""Turn cells into labels that are the same in every file format."""

import unicodedata
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ddc_lightning.data.files.cells import Column, Distinct, is_text, matches, replace, text_array
from ddc_lightning.data.files.numbers import GAP, NUMBER, plain_spelling

_WITH_EXPONENT = r"-?\d(?:\.\d+)?[eE]\+\d\d"
_ROUNDED_BY_EXCEL = r"\d[.,]\d{1,5}E\+(?:1[1-9]|[2-9]\d)"


def read_labels(column: Column, decimal: str | None) -> pd.api.extensions.ExtensionArray:
    distinct = Distinct.of(column, as_labels=True)
    texts = _tidy(distinct, decimal) if is_text(column.values) else distinct.texts
    spread = texts.take(pa.array(distinct.codes, mask=distinct.codes < 0))
    return pd.arrays.ArrowStringArray(spread.cast(pa.large_string()))


def _tidy(distinct: Distinct, decimal: str | None) -> pa.Array:
    texts = distinct.texts
    if distinct.column.table.encoding_guessed:
        distinct.require(
            matches(texts, r"[\x00-\x7f]*"),
            "has text that is not UTF-8, and the file does not name its code page",
            "If that text looks right, set data.read.encoding=cp1252. Otherwise name the code "
            "page (cp1250, cp1251, mac_roman, shift_jis, …) or save the file as UTF-8.",
        )
    distinct.require(
        ~matches(texts, _ROUNDED_BY_EXCEL),
        "has long identifiers that a spreadsheet has rounded",
        "Export the file again with this column formatted as text.",
    )
    if matches(texts, f".*(?:[.,]|{GAP}).*").any() and any(
        matches(texts, pattern).all() for pattern in NUMBER.values()
    ):
        texts = plain_spelling(distinct, decimal)
    texts = replace(texts, r"^(-?\d+)\.0+$", r"\1")
    has_exponent = matches(texts, _WITH_EXPONENT)
    if has_exponent.any():  # R writes the id 100000 as 1e+05
        pairs = zip(texts.to_pylist(), has_exponent, strict=True)
        texts = text_array([f"{Decimal(t).normalize():f}" if big else t for t, big in pairs])
    if pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        return texts
    # Accents come composed or decomposed, depending on the system that wrote them.
    spaced = replace(texts, "[\u00a0\u202f]", " ").to_pylist()
    return text_array([unicodedata.normalize("NFC", text) for text in spaced])
