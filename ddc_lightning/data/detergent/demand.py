"""Pre-estimate each day's mean demand, at the store and at the distribution center (DC)."""

from typing import Any

import numpy as np

from ddc_lightning.data.detergent.features import LAGGED_SALES, Days
from ddc_lightning.first_stage.demand_network import fit_demand_network

Notes = dict[str, Any]


def store_demand(
    days: Days, weights: np.ndarray, sales_cap: int, **training: Any
) -> tuple[np.ndarray, Notes]:
    """Fit sales winsorized at `sales_cap`, on the days when that much was in stock.

    On those days a stockout cannot have censored the winsorized figure.
    """
    sales, inventory = days["sales"], days["inventory"]
    # A retailer that seldom holds that much would have no days left.
    cap = int(np.clip(np.quantile(inventory, 0.75), 1, sales_cap))
    stocked = inventory >= cap
    features = days.rows[["month", "store", "product", *days.prices]]
    features = features.assign(**{name: np.log1p(days[name]) for name in LAGGED_SALES})
    fit = fit_demand_network(
        "store_demand", features, sales.clip(max=cap), weights * stocked, **training
    )
    return fit.values, {
        "Sales winsorized at": cap,
        "Rows with sales winsorized": int((stocked & (sales > cap)).sum()),
        "Low-stock rows left out of the demand fit": int((~stocked).sum()),
        "Store demand network": str(fit),
    }


def dc_demand(days: Days, weights: np.ndarray, **training: Any) -> tuple[np.ndarray, Notes]:
    """Fit the sum of the stores' orders of each product on each day."""
    group = days["product_day"]
    grouped = days.rows.groupby("product_day")
    features = grouped[["month", "product"]].first().join(grouped[days.prices].mean())
    # A dropped row is taken to have ordered as much as the day's others.
    mean_weight = np.bincount(group, weights) / grouped["product_day_rows"].first().to_numpy()
    orders = np.bincount(group, weights * days["order"]) / np.where(mean_weight, mean_weight, 1)
    fit = fit_demand_network("dc_demand", features, orders, mean_weight, **training)
    return fit.values[group], {"DC demand network": str(fit)}
