"""The values that a discrete variable takes, and how a user's spelling finds one."""

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.errors import unknown

_ANSWERS = dict.fromkeys(("yes", "y", "true"), 1.0) | dict.fromkeys(("no", "n", "false"), 0.0)
_YAML_BOOLEANS = {"on": 1.0, "off": 0.0}


class Labelled(str):
    """A value label of Stata or SPSS, which also serves as the number that it stands for."""

    number: float

    @classmethod
    def of(cls, label: str, number: float) -> "Labelled":
        labelled = cls(label)
        labelled.number = float(number)
        return labelled


def numbers_behind(labels: Iterable[Any]) -> np.ndarray | None:
    """Return the numbers of labels that all have one."""
    labels = list(labels)
    if labels and all(isinstance(label, Labelled) for label in labels):
        return np.array([label.number for label in labels])
    return None


def is_numeric(values: Any) -> bool:
    return bool(pd.api.types.is_numeric_dtype(values))


def as_number(label: Any) -> float | None:
    """Return the number that a label spells, with yes as 1 and no as 0."""
    try:
        number = float(_ANSWERS.get(str(label).lower(), label))
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def as_levels(labels: Sequence[Any]) -> np.ndarray:
    """Return integers or floats if every label spells a number, and text otherwise."""
    spelled = [as_number(label) for label in labels]
    if None in spelled:
        return np.array([x if isinstance(x, Labelled) else str(x) for x in labels], object)
    numbers = np.array(spelled, float)
    whole = (numbers % 1 == 0).all() and (abs(numbers) < 2**53).all()
    return numbers.astype(np.int64) if whole else numbers


def find_level(kind: str, wanted: Any, levels: Sequence[Any] | np.ndarray) -> int:
    """Return the position of `wanted`, which YAML may have turned from yes or on into True."""
    texts = [str(level) for level in levels]
    for spelling in (str(wanted), unicodedata.normalize("NFC", str(wanted))):  # as files are read
        if spelling in texts:
            return texts.index(spelling)
    number = as_number(wanted)
    words = _YAML_BOOLEANS if isinstance(wanted, bool) else {}
    spelled = [words.get(text.lower(), as_number(text)) for text in texts]
    is_answer = str(wanted).lower() in _ANSWERS
    if not is_answer and (behind := numbers_behind(levels)) is not None:
        spelled = list(behind)
    if number is None or number not in spelled:
        raise unknown(kind, wanted, texts if len(texts) <= 30 else [*texts[:30], "…"])
    return spelled.index(number)


def combinations(levels: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Return one row for each combination of levels. The last variable varies fastest."""
    sizes = [len(values) for values in levels.values()]
    codes = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
    columns = {name: as_column(levels[name][at]) for name, at in zip(levels, codes, strict=True)}
    return pd.DataFrame(columns, index=range(math.prod(sizes)))


def as_column(values: np.ndarray) -> Any:
    """Return `values` in a form that pandas does not turn from `Labelled` into plain text."""
    labelled = len(values) and isinstance(values[0], Labelled)
    return pd.Series(values, dtype=object) if labelled else values
