"""Tables as text, CSV, Markdown and LaTeX, in which a user's labels stay text."""

import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.storage.atomic import write_text

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: "{" + mark + "}" for mark in "[]*"},  # else an option of the \\ before the row
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def format_value(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        if 1e5 <= abs(value) < 1e12:
            return f"{value:,.0f}" if value.is_integer() else f"{value:,.1f}"
        return f"{value:.6g}"
    return f"{value:,}" if isinstance(value, int) and abs(value) >= 10_000 else str(value)


def to_csv(table: pd.DataFrame) -> str:
    """Return CSV without the index. Text that a spreadsheet would run gets a leading apostrophe."""
    safe = table.rename(columns=_inert)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].astype(object).map(_inert)
    return safe.to_csv(index=False, lineterminator="\n")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    text = to_csv(table)
    # Excel reads UTF-8 only after a byte-order mark.
    write_text(path, text if text.isascii() else "\ufeff" + text)


def _inert(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return "'" + value if risky else value


def _rows(table: pd.DataFrame, escape: Callable[[str], str]) -> list[list[str]]:
    rows = [table.columns, *table.itertuples(index=False)]
    return [[escape(" ".join(format_value(value).split())) for value in row] for row in rows]


def _numeric(table: pd.DataFrame) -> list[bool]:
    return [pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]


def to_text(table: pd.DataFrame) -> str:
    rows = _rows(table, str)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    columns = list(zip(widths, _numeric(table), strict=True))
    return "\n".join(
        "  ".join(
            text.rjust(width) if right else text.ljust(width)
            for text, (width, right) in zip(row, columns, strict=True)
        ).rstrip()
        for row in rows
    )


def to_markdown(table: pd.DataFrame) -> str:
    header, *rows = _rows(table, lambda text: re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", text))
    rule = ["---:" if right else "---" for right in _numeric(table)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))


def to_latex(table: pd.DataFrame) -> str:
    rows = _rows(table, lambda text: "".join(_LATEX.get(mark, mark) for mark in text))
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    alignment = "".join("r" if right else "l" for right in _numeric(table))
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", header, r"\hline", *body]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


def write_tables(tables: dict[str, pd.DataFrame], folder: Path, simulated: bool) -> None:
    for stem, table in tables.items():
        if simulated:
            table = table.rename(columns={"simulated": "simulated_input"}).assign(simulated=True)
        write_csv(table, folder / f"{stem}.csv")
