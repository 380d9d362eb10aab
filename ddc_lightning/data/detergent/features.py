"""From the raw panel to the days that enter the model, with the features of their demand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ddc_lightning.data.detergent.schema import PRICES, QUANTITIES
from ddc_lightning.errors import InputError

LAGGED_SALES = ("last_sales", "last_product_sales", "last_store_sales")
CAP_QUANTILE = 0.9


@dataclass(frozen=True, eq=False)
class Days:
    """The usable store–product–days, in order of series and date.

    Attributes:
        rows: the panel's columns but the date, and `unit`, `month`, `product_day`,
            `product_day_rows` (dropped ones too), `other_inventory`, `LAGGED_SALES`, and
            `continues`: whether the next row is the same series' next day.
        units: the label of each series.
        notes: how many rows were altered or dropped, and why.
    """

    rows: pd.DataFrame
    units: np.ndarray
    notes: dict[str, int]

    @property
    def prices(self) -> list[str]:
        return [name for name in PRICES if name in self.rows]

    def __getitem__(self, column: str) -> np.ndarray:
        return self.rows[column].to_numpy()


def usable_days(panel: pd.DataFrame) -> Days:
    """Keep the complete rows whose previous day's sales are known.

    `panel` has the schema's columns, with store and product as categories.
    """
    stores, products = (panel[name].cat.categories for name in ("store", "product"))
    store, product = (panel[name].cat.codes.to_numpy(np.int64) for name in ("store", "product"))
    dates = panel["date"].to_numpy("datetime64[D]")
    day = (dates - dates.min()).astype(np.int64)
    span = day.max() + 2  # one to spare, so that no series ends next to the start of another
    position = (store * len(products) + product) * span + day
    order = np.argsort(position, kind="stable")
    position, store, product, day = position[order], store[order], product[order], day[order]

    notes = {"Rows in the panel": len(panel)}
    columns = {name: panel[name].to_numpy()[order] for name in panel.select_dtypes("number")}
    complete = ~np.logical_or.reduce([np.isnan(values) for values in columns.values()])
    follows = np.append(False, (np.diff(position) == 1) & ~np.isnan(columns["sales"][:-1]))
    kept = np.flatnonzero(complete & follows)
    notes["Rows dropped for a missing value"] = int((~complete).sum())
    notes["Rows dropped for lack of the previous day's sales"] = int((complete & ~follows).sum())
    if not len(kept):
        raise InputError(
            "No complete row of the panel follows a row of the same store and product on the day "
            "before. The model needs daily data: add the days without sales, and fill in blanks."
        )
    series_of_row = position // span
    for name in QUANTITIES:
        values = _filled(columns[name], series_of_row)
        columns[name] = values.clip(0).round().astype(np.int64)
        if altered := int((columns[name] != values).sum()):
            notes[f"Rows with negative or fractional {name}, moved to a whole number"] = altered

    store_day, product_day = (pd.factorize(codes * span + day)[0] for codes in (store, product))
    sales, inventory = columns["sales"], columns["inventory"]
    unit, series = pd.factorize(series_of_row[kept])
    calendar = (dates.min() + np.arange(span)).astype("datetime64[M]").astype(np.int64) % 12
    derived = {
        "unit": unit,
        "store": pd.Categorical.from_codes(store[kept], stores),
        "product": pd.Categorical.from_codes(product[kept], products),
        "month": pd.Categorical.from_codes(calendar[day[kept]], range(1, 13)),
        "product_day": pd.factorize(product_day[kept])[0],
        "product_day_rows": np.bincount(product_day)[product_day[kept]],
        "other_inventory": np.bincount(store_day, inventory)[store_day[kept]] - inventory[kept],
        "last_sales": sales[kept - 1],
        "last_product_sales": np.bincount(product_day, sales)[product_day[kept - 1]],
        "last_store_sales": np.bincount(store_day, sales)[store_day[kept - 1]],
        "continues": np.append(np.diff(position[kept]) == 1, False),
    }
    rows = pd.DataFrame(
        {name: columns.pop(name)[kept] for name in list(columns)} | derived, copy=False
    )
    _require_activity(rows)
    labels = [f"{stores[s // len(products)]} / {products[s % len(products)]}" for s in series]
    return Days(rows, np.array(labels), notes)


def _filled(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Give a blank its series' last value, or else its next: a dropped row still enters totals."""
    if not np.isnan(values).any():
        return values
    return pd.Series(values).groupby(series).ffill().groupby(series).bfill().fillna(0).to_numpy()


def _require_activity(rows: pd.DataFrame) -> None:
    for column, events in (("sales", "sales"), ("order", "orders"), ("shipment", "shipments")):
        if not rows[column].any():
            raise InputError(f"The usable rows have no {events}. Check data.columns.{column}.")
    if (rows["inventory"] == 0).mean() >= CAP_QUANTILE:
        raise InputError(
            "The inventory is zero in nine rows out of ten, so no holding cost can be "
            "estimated. Leave out the days on which a store does not carry a product."
        )
