"""The columns of a store–product–day file, and the checks on them."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.files import Kind, ReadOptions, header_key, read_table
from ddc_lightning.errors import InputError, require_choice

KEYS = ("date", "store", "product")
PRICES = ("retail_price", "wholesale_price", "discount")
QUANTITIES = ("sales", "inventory", "dc_inventory", "pipeline", "order", "shipment")
COLUMNS = (*KEYS, *PRICES, *QUANTITIES)
_KINDS: dict[str, Kind] = {"date": "time", "store": "label", "product": "label"}
_EXAMPLES = 3


def file_columns(renamed: Mapping[str, Any] | None) -> dict[str, str]:
    """Map our name of each column to the file's. A price that is set to None is left out."""
    if not isinstance(renamed, Mapping | None):
        raise InputError(f"data.columns must be set as in data.columns.sales=qty, not {renamed!r}.")
    names: dict[str, Any] = {name: name for name in COLUMNS} | dict(renamed or {})
    seen: dict[str, str] = {}
    for name, header in names.items():
        require_choice("data.columns key", name, COLUMNS)
        if header is None:
            if name not in PRICES:
                raise InputError(f"data.columns.{name} is required. Name the file's column.")
        elif (other := seen.setdefault(header_key(header), name)) != name:
            raise InputError(
                f"data.columns.{other} and data.columns.{name} both name '{header}'. "
                "Give each its own column."
            )
    return {name: str(header) for name, header in names.items() if header is not None}


def read_panel(
    path: str | os.PathLike[str], columns: Mapping[str, str], options: ReadOptions
) -> pd.DataFrame:
    """Return the file's rows under our column names, with one row for each store–product–day."""
    kinds = {header: _KINDS.get(name, "number") for name, header in columns.items()}
    panel = read_table(path, kinds, options).rename(columns={v: k for k, v in columns.items()})

    def refuse(at_fault: Any, shown: list[str], problem: str, remedy: str) -> None:
        if not at_fault.any():
            return
        rows = panel.loc[at_fault, shown].sort_values(shown, kind="stable")
        examples = "; ".join(
            f"row {number} ({', '.join(values)})"
            for number, values in rows.head(_EXAMPLES).astype("string").fillna("blank").iterrows()
        )
        more = f"; and {len(rows) - _EXAMPLES:,} more" if len(rows) > _EXAMPLES else ""
        raise InputError(f"{path}: {problem}: {examples}{more}. {remedy}")

    for name, header in columns.items():
        missing = panel[name].isna()
        if missing.all():
            remedy = f", or set data.columns.{name}=null" if name in PRICES else ""
            raise InputError(f"{path}: column '{header}' is empty. Fill it in{remedy}.")
        if name in KEYS:
            refuse(missing, list(KEYS), f"column '{header}' has blanks", "Fill them in.")
        else:
            refuse(np.isinf(panel[name]), [name], f"column '{header}' is infinite", "Correct it.")
    if panel["date"].dtype.kind != "M":
        refuse(
            panel["date"].notna(),
            ["date"],
            f"column '{columns['date']}' holds numbers, but the model needs calendar dates",
            "Write them as 2011-02-02, or set data.read.date_format=excel for Excel's day numbers.",
        )
    panel["date"] = panel["date"].dt.normalize()
    panel = panel.astype({"store": "category", "product": "category"})
    refuse(
        panel.duplicated(list(KEYS), keep=False),
        list(KEYS),
        f"columns {', '.join(repr(columns[name]) for name in KEYS)} repeat a store–product–day",
        "Keep one row for each, adding up its sales and orders.",
    )
    return panel
