"""The state space (r, o, i, j, k, l), derived from the data."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from ddc_lightning.data.detergent.features import CAP_QUANTILE, Days
from ddc_lightning.errors import require_count

_DEMAND_TAIL = 0.005  # the share of rows on each side that does not stretch the demand bins


@dataclass(frozen=True)
class Bins:
    """The most values that each variable may take. Ties in the data can leave fewer."""

    demand: int = 5
    congestion: int = 3
    inventory: int = 100
    orders: int = 4
    dc_inventory: int = 3
    dc_demand: int = 3

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            least = {"inventory": 3, "orders": 2}.get(name, 1)
            require_count(f"data.bins.{name}", getattr(self, name), least)


def quantile_cuts(values: np.ndarray, bins: int, lone_ends: bool = False) -> np.ndarray:
    """Return the lowest value of each bin but the first, for bins about equally full.

    Equal values share a bin. One that outweighs a bin counts as just one bin's worth, so there
    are `bins` bins whenever there are as many distinct values. With `lone_ends` and more than two
    bins, the least and the greatest value each have their own.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= bins:
        return distinct[1:]
    if lone_ends and bins > 2:
        inner = values[(values > distinct[0]) & (values < distinct[-1])]
        return np.concatenate([distinct[1:2], quantile_cuts(inner, bins - 2), distinct[-1:]])
    heaviest = np.append(0, np.sort(counts)[::-1][: bins - 1].cumsum())
    shares = np.arange(bins, 0, -1)
    heavy = np.argmin((len(values) - heaviest) / shares)
    # In whole numbers, so that rounding cannot skip a bin.
    full = len(values) - heaviest[heavy]
    masses = np.minimum(counts * shares[heavy], full)
    index = (masses.cumsum() - (masses + 1) // 2) // full
    return distinct[1:][np.diff(index) > 0]


def log_width_cuts(means: np.ndarray, bins: int) -> np.ndarray:
    low, high = np.quantile(means, [_DEMAND_TAIL, 1 - _DEMAND_TAIL])
    return np.geomspace(low, high, bins + 1)[1:-1]


def common_sizes(orders: np.ndarray, count: int) -> np.ndarray:
    """Return zero and the most frequent positive order sizes, `count` in all, in rising order."""
    sizes, frequencies = np.unique(orders[orders > 0], return_counts=True)
    return np.append(0, np.sort(sizes[np.argsort(-frequencies, kind="stable")[: count - 1]]))


@dataclass(frozen=True, eq=False)
class StateSpace:
    """Order sizes, the inventory cap, and the cuts between the bins of r, o, i, k and l."""

    sizes: np.ndarray
    cap: int
    cuts: dict[str, np.ndarray]

    @classmethod
    def from_days(
        cls, days: Days, demand: np.ndarray, dc_demand: np.ndarray, bins: Bins
    ) -> "StateSpace":
        cap = int(np.quantile(days["inventory"], CAP_QUANTILE, method="inverted_cdf"))
        # An empty shelf is always a level: the holding cost is zero there.
        capped = np.append(0, days["inventory"].clip(max=cap))
        # Fitted means change with the units' weights, and the states must not. So r and l keep
        # their bins even if some are empty.
        upstream = quantile_cuts(dc_demand, bins.dc_demand)
        cuts = {
            "r": log_width_cuts(demand, bins.demand),
            "o": quantile_cuts(days["other_inventory"], bins.congestion),
            "i": quantile_cuts(capped, bins.inventory, lone_ends=True),
            "k": quantile_cuts(days["dc_inventory"], bins.dc_inventory),
            "l": np.append(upstream, np.full(bins.dc_demand - 1 - len(upstream), np.inf)),
        }
        return cls(common_sizes(days["order"], bins.orders), cap, cuts)

    @property
    def levels(self) -> np.ndarray:
        """The greatest inventory of each level, in units."""
        return np.append(self.cuts["i"] - 1, self.cap)

    @property
    def labels(self) -> dict[str, np.ndarray]:
        index = {name: np.arange(1, len(cuts) + 2) for name, cuts in self.cuts.items()}
        index |= {"i": self.levels, "j": self.sizes}
        return {name: index[name] for name in "roijkl"}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels.values()))

    def states(self) -> pd.DataFrame:
        grid = pd.MultiIndex.from_product(self.labels.values(), names=list(self.labels))
        return grid.to_frame(index=False)

    def code(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return the bin of each value of a state variable, from 0."""
        if name == "j":
            return self.nearest_size(values)
        return self.cuts[name].searchsorted(values, side="right")

    def nearest_size(self, quantities: np.ndarray) -> np.ndarray:
        """Return the index of each quantity's order size. Only zero maps to zero."""
        midpoints = np.append(0, (self.sizes[1:-1] + self.sizes[2:]) / 2)
        return midpoints.searchsorted(quantities)

    def encode(
        self, days: Days, demand: np.ndarray, dc_demand: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return each day's bin of each state variable."""
        values = (demand, days["other_inventory"], days["inventory"], days["pipeline"])
        variables = zip(self.labels, (*values, days["dc_inventory"], dc_demand), strict=True)
        return {name: self.code(name, column) for name, column in variables}
