"""Turn cells into labels that are the same in every file format."""

import unicodedata
from collections import Counter
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ddc_lightning.data.files.cells import Column, Distinct, is_text, matches, replace, text_array
from ddc_lightning.data.files.numbers import GAP, NUMBER, plain_spelling
from ddc_lightning.first_stage.evaluation import labels_from
from ddc_lightning.first_stage.levels import Labelled

_WITH_EXPONENT = r"-?\d(?:\.\d+)?[eE]\+\d\d"
_ROUNDED_BY_EXCEL = r"\d[.,]\d{1,5}E\+(?:1[1-9]|[2-9]\d)"


def read_labels(column: Column, decimal: str | None) -> pd.Categorical:
    """Return the column with its labels as sorted categories."""
    distinct = Distinct.of(column, as_labels=True)
    texts = _tidy(distinct, decimal) if is_text(column.values) else distinct.texts
    if column.name in column.table.value_labels:
        return _with_numbers(distinct)
    labels = pc.unique(texts).sort()
    codes = distinct.spread(pc.index_in(texts, labels).to_numpy(), -1)
    return labels_from(codes, labels.to_numpy(zero_copy_only=False))


def _with_numbers(distinct: Distinct) -> pd.Categorical:
    present = distinct.codes >= 0
    numbers = np.zeros(len(distinct.texts))
    numbers[distinct.codes[present]] = distinct.column.values.to_numpy(False)[present]
    texts = distinct.texts.to_pylist()
    uses = Counter(texts)
    labels = [
        Labelled.of(text if uses[text] == 1 else f"{text} ({number:g})", number)
        for text, number in zip(texts, numbers, strict=True)
    ]
    places, ordered = pd.factorize(np.array(labels, object), sort=True)
    return labels_from(distinct.spread(places, -1), ordered)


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
