"""Tables as text, CSV, Markdown, LaTeX and HTML, in which a user's labels stay text."""

import math
import os
import re
import unicodedata
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.storage.atomic import write_text

ESTIMATE_COLUMNS = ["estimate", "std_error", "lower", "upper"]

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
    '"': r"\texttt{\char34}",
    "−": "$-$",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


class Number(str):
    """A number that is already written out. Tables align it as one."""


def with_interval(
    estimate: np.ndarray, error: np.ndarray, critical: float
) -> dict[str, np.ndarray]:
    columns = (estimate, error, estimate - critical * error, estimate + critical * error)
    return dict(zip(ESTIMATE_COLUMNS, columns, strict=True))


def to_precision(value: float, error: float) -> Number:
    """Write `value` as far as the second significant digit of its standard error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return Number(format_value(float(value)))
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    if 0 < abs(value) < 10.0 ** (last + (last >= 0)):  # a huge error must not wipe out its value
        return to_precision(value, abs(value))
    value = round(float(value), -last) + 0.0
    if -7 <= last <= 7:
        return Number(f"{value:,.{max(0, -last)}f}")
    digits = int(f"{value:e}".partition("e")[2]) - last
    return Number(f"{value:.{min(digits, 15)}e}" if value else "0")


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Round each row of estimates to its standard error, and say in words what is not free."""
    rows = []
    for row in table.to_dict("records"):
        fixed, at_bound, error = (
            row.pop("fixed", False),
            row.pop("at_bound", False),
            row["std_error"],
        )
        for name, value in row.items():
            if isinstance(value, float):
                blank = math.isnan(value) and name not in ESTIMATE_COLUMNS
                row[name] = Number() if blank else to_precision(value, error)
        if fixed:
            row |= {"std_error": Number("fixed"), "lower": Number(), "upper": Number()}
        rows.append(row | {"note": "at its bound" * at_bound})
    shown = pd.DataFrame(rows, dtype=object)
    return shown.loc[:, (shown != "").any()]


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
    for at, (_, column) in enumerate(table.items()):  # by position: labels may repeat a heading
        if not pd.api.types.is_numeric_dtype(column):
            safe.isetitem(at, column.astype(object).map(_inert))
    return safe.to_csv(index=False, lineterminator="\n")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    text = to_csv(table)
    # Excel reads UTF-8 only after a byte-order mark.
    write_text(path, text if text.isascii() else "\ufeff" + text)


def _inert(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return "'" + value if risky else value


def _rows(table: pd.DataFrame, safe: Callable[[str], str]) -> list[list[str]]:
    def text(value: Any) -> str:
        return value if isinstance(value, Number) else " ".join(format_value(value).split())

    rows = [table.columns, *table.itertuples(index=False)]
    return [[safe(text(value)) for value in row] for row in rows]


def _numeric(table: pd.DataFrame) -> list[bool]:
    return [
        pd.api.types.is_numeric_dtype(column) or all(isinstance(x, Number) for x in column)
        for _, column in table.items()
    ]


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


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", text)


def to_markdown(table: pd.DataFrame) -> str:
    header, *rows = _rows(table, markdown_text)
    rule = ["---:" if right else "---" for right in _numeric(table)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))


def _latex(text: str) -> str:
    if isinstance(text, Number) and re.fullmatch(r"[-+<(),.\de ]*", text):
        text = re.sub(r"e\+?(-?)0*(\d+)", r"$\\times10^{\1\2}$", text)
        return re.sub(r"(?<!\{)-|<", r"$\g<0>$", text)
    text = "".join(_greek(x) if x in _GREEK else _LATEX.get(x, x) for x in text)
    return re.sub(r"([-'`!?])(?=[-'`])", r"\1{}", text)  # no ligatures


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return f"$\\{name.title() if letter.isupper() else name}$"


def to_latex(table: pd.DataFrame, rule_before: int | None = None) -> str:
    """Return a tabular that needs no package, with a line above row `rule_before`."""
    header, *body = (" & ".join(row) + r" \\" for row in _rows(table, _latex))
    if rule_before:
        body.insert(rule_before, r"\hline")
    alignment = "".join("r" if right else "l" for right in _numeric(table))
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", header, r"\hline", *body]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def to_html(table: pd.DataFrame) -> str:
    if table.empty:
        return ""
    sides = ["right" if right else "left" for right in _numeric(table)]

    def line(tag: str, row: list[str]) -> str:
        cells = zip(sides, row, strict=True)
        return "".join(f'<{tag} style="text-align:{side}">{text}</{tag}>' for side, text in cells)

    header, *body = _rows(table, escape)
    lines = (f"<tr>{x}</tr>\n" for x in (line("th", header), *(line("td", row) for row in body)))
    return f'<div class="table"><table>\n{"".join(lines)}</table></div>'


def written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


def write_tables(tables: dict[str, pd.DataFrame], folder: Path, simulated: bool) -> None:
    for stem, table in tables.items():
        if simulated:
            table = table.rename(columns={"simulated": "simulated_input"}).assign(simulated=True)
        write_csv(table, folder / f"{stem}.csv")
