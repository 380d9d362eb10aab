"""Write the tables, figures and report of one result into a folder."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from ddc_lightning.reporting.report import REPORT_FILE, report_html
from ddc_lightning.results.result import RESULT_FILE, Result
from ddc_lightning.results.tables import write_tables
from ddc_lightning.storage.atomic import atomic_path, write_text
from ddc_lightning.utility.layout import Function

# Our own files, and the names that Windows keeps for devices.
_TAKEN = {"parameters", "starts", "simulated", "con", "prn", "aux", "nul"} | {
    f"{port}{number}" for port in ("com", "lpt") for number in range(10)
}


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """Give each function a file name that is safe, and distinct even where case is ignored."""
    stems, taken = {}, set(_TAKEN)
    for name in names:
        text = unicodedata.normalize("NFC", str(name))
        stem = base = re.sub(r"[^\w-]+", "_", text).strip("_-")[:50] or "function"
        number = 1
        while (wanted := {stem.casefold(), f"{stem.casefold()}_ensemble"}) & taken:
            number += 1
            stem = f"{base}_{number}"
        taken |= wanted
        stems[name] = stem
    return stems


def write_result(result: Result, folder: Path, config: dict[str, Any]) -> dict[str, bytes]:
    """Write every file but results.json, and return the functions' figures by file stem."""
    result.save(folder / RESULT_FILE)
    tables = {"parameters": result.parameters.reset_index(), "starts": _starts(result)}
    images: dict[str, bytes] = {}
    by_function: dict[str, list[bytes]] = {}
    stems = file_stems(result.functions)
    for function in result.layout.functions:
        stem = stems[function.name]
        tables[stem] = result.functions[function.name]
        drawn = _figures(result, function, stem)
        images |= drawn
        by_function[function.name] = list(drawn.values())
    write_tables(tables, folder, result.simulated)
    for stem, png in images.items():
        with atomic_path(folder / f"{stem}.png") as temporary:
            temporary.write_bytes(png)
    write_text(folder / REPORT_FILE, report_html(result, by_function, config))
    return images


def _figures(result: Result, function: Function, stem: str) -> dict[str, bytes]:
    from ddc_lightning.reporting import function_figures  # only a network waits for Matplotlib

    drawn = {stem: function_figures.function_figure(result, function)}
    if len(result.member_cells) > 1:
        drawn[f"{stem}_ensemble"] = function_figures.ensemble_figure(result, function)
    return drawn


def _starts(result: Result) -> pd.DataFrame:
    starts = result.starts
    last = result.stages.loc[result.stages["kept"], "stage"].tail(1)
    member = starts["stage"].isin(last) & starts["start"].isin(result.member_numbers)
    return starts.assign(in_ensemble=member)
