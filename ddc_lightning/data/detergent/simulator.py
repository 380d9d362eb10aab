"""A stand-in for the paper's panel, which is not public. Its managers solve a model of their own.

Their beliefs describe the chain, and the chain follows from their orders. So the simulator goes
round: it runs the chain, lets the managers learn from that run, and runs the chain again on the
same random numbers. Nothing in it depends on the estimator's bins or kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.detergent.managers import ETA, KAPPA, ORDER_SIZES, Managers, Outlook, Seen
from ddc_lightning.data.detergent.market import ChainSize, Market
from ddc_lightning.data.detergent.schema import COLUMNS, QUANTITIES
from ddc_lightning.mdp.cores import one_thread
from ddc_lightning.mdp.shocks import Shocks
from ddc_lightning.mdp.tensors import seeded

_ROUNDS = 3
_ODD_CHANCE = 0.05  # of an order that is off by a unit or two
_BULK_CHANCE, _BULK_SIZES = 0.025, (100, 340)  # of a largest order that becomes a bulk purchase
_FILL_RATE, _RATIONED_FILL_RATE = 0.91, 0.34
_RATION_DAYS, _REORDER_DAYS, _DELIVERY_DAYS = 4, 7, 40  # of the DC's mean demand
_DELIVERY_CHANCE = 0.2

# Maps what the managers see, their stock and their pipeline to (series, sizes) probabilities.
Policy = Callable[[Seen, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Simulation:
    """`rows` has the schema's columns, and the true `demand`, `dc_demand` and `congestion`."""

    rows: pd.DataFrame
    outlook: Outlook

    @property
    def panel(self) -> pd.DataFrame:
        return self.rows[list(COLUMNS)]

    def truth(self, days: pd.DataFrame, states: pd.DataFrame) -> dict[str, Any]:
        """Return η, κ, and h at an estimator's `states`, given its r and o for each of the `days`.

        Such an (r, o) mixes days from several of the managers' levels, and its h is their mean.
        """
        stocks, place = np.unique(states["i"], return_inverse=True)
        costs = self.outlook.holding_cost(stocks)
        own = [self.outlook.level(name, days[name].to_numpy()) for name in ("demand", "congestion")]
        shape = (states["r"].max(), states["o"].max(), *costs.shape[:2])
        cells = np.ravel_multi_index((days["r"] - 1, days["o"] - 1, *own), shape)
        mix = np.bincount(cells, minlength=np.prod(shape)).reshape(shape).astype(float)
        for r, o in np.argwhere(~mix.any((2, 3))):  # never visited: take the bins at their word
            mix[
                r,
                o,
                (2 * r + 1) * shape[2] // (2 * shape[0]),
                (2 * o + 1) * shape[3] // (2 * shape[1]),
            ] = 1
        table = np.tensordot(mix / mix.sum((2, 3), keepdims=True), costs)
        return {
            "eta": ETA,
            "kappa": KAPPA,
            "holding_cost": table[states["r"] - 1, states["o"] - 1, place],
        }


@one_thread()
def simulate(size: ChainSize, beta: float, shocks: Shocks, seed: int) -> Simulation:
    market, shocks = Market(size, seeded(seed, 0)), shocks.resolve(list(map(str, ORDER_SIZES)))
    chain = _Chain(market, seed)
    past, values = chain.run(_rule_of_thumb), None
    for _ in range(_ROUNDS):
        seen = {
            "demand": market.demand,
            "congestion": past["congestion"],
            "upstream": past["dc_inventory"],
        }
        managers = Managers(seen, market.carried, past["order"], past["shipment"])
        values = managers.solve(beta, shocks, values)
        past = chain.run(managers)
    return Simulation(chain.recorded(past), managers.outlook)


def _rule_of_thumb(seen: Seen, stock: np.ndarray, pipeline: np.ndarray) -> np.ndarray:
    chance = (seen["demand"] / 8 * np.exp(-stock / 60)).clip(max=0.9)
    return np.column_stack([1 - chance, 0 * chance, 0 * chance, chance])


class _Chain:
    """The daily flow of goods. An order shipped today is in the pipeline tomorrow, then in stock.

    A series also runs on the days before a store carries it, but draws nothing from the DC.
    """

    def __init__(self, market: Market, seed: int) -> None:
        self.market, self.seed = market, seed
        self.customers = seeded(seed, 1).poisson(market.demand).astype(np.int32)
        order = np.lexsort((market.product, market.store))
        rank, self.day = np.nonzero(market.recorded.T[order])
        self.series = order[rank]
        product = market.product[self.series]
        self.fixed = pd.DataFrame(
            {
                "date": market.dates.astype("datetime64[us]")[self.day],
                "store": _labels("store", market.store[self.series], market.size.stores),
                "product": _labels("product", product, market.size.products),
                **market.prices(self.day, self.series),
                "demand": market.demand[self.day, self.series],
                "dc_demand": market.dc_demand[self.day, product],
            }
        )

    def recorded(self, history: dict[str, np.ndarray]) -> pd.DataFrame:
        return self.fixed.assign(**{name: x[self.day, self.series] for name, x in history.items()})

    def run(self, policy: Policy) -> dict[str, np.ndarray]:
        """Return each quantity, and the congestion, over (days, series)."""
        market, generator = self.market, seeded(self.seed, 2)
        store, product = market.store, market.product
        pace = market.dc_demand.mean(0) + 1
        dc_stock = (pace * generator.uniform(0, _DELIVERY_DAYS, len(pace))).astype(int)
        stock, pipeline = generator.integers(100, size=len(store)), np.zeros_like(store)
        history = np.empty((len(QUANTITIES) + 1, *market.demand.shape), np.int32)
        for day, carried in enumerate(market.carried):
            others = np.bincount(store, stock * carried)[store] - stock * carried
            upstream = dc_stock[product]
            seen = {"demand": market.demand[day], "congestion": others, "upstream": upstream}
            below = policy(seen, stock, pipeline).cumsum(1)[:, :-1]
            size = (below < generator.random((len(stock), 1))).sum(1)
            order = _with_odd_sizes(ORDER_SIZES[size], generator)

            chance = np.where(dc_stock < _RATION_DAYS * pace, _RATIONED_FILL_RATE, _FILL_RATE)
            shipment = order * (generator.random(len(order)) < chance[product])
            wanted = shipment * carried
            queue = wanted.cumsum()
            queue -= (queue - wanted)[market.first_of_product][product]
            shipment *= queue <= upstream
            sales = np.minimum(self.customers[day], stock)
            history[:, day] = sales, stock, upstream, pipeline, order, shipment, others

            stock, pipeline = stock - sales + pipeline, shipment
            delivered = generator.random(len(pace)) < _DELIVERY_CHANCE
            delivered &= dc_stock < _REORDER_DAYS * pace + ORDER_SIZES[-1]
            dc_stock -= np.add.reduceat(shipment * carried, market.first_of_product)
            dc_stock += delivered * (_DELIVERY_DAYS * pace).astype(int)
        return dict(zip((*QUANTITIES, "congestion"), history, strict=True))


def _with_odd_sizes(order: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Alter a few orders in ways that the managers' model leaves out."""
    chance, extent = generator.random((2, len(order)))
    low, high = _BULK_SIZES
    odd = (order > 0) & (chance < _ODD_CHANCE)
    bulk = (order == ORDER_SIZES[-1]) & (chance > 1 - _BULK_CHANCE)
    order = order + odd * np.array([-2, -1, 1, 2])[(4 * extent).astype(int)]
    return np.where(bulk, low + ((high - low) * extent).astype(int), order)


def _labels(kind: str, codes: np.ndarray, count: int) -> pd.Categorical:
    width = len(str(count))
    names = [f"simulated-{kind}-{number:0{width}}" for number in range(1, count + 1)]
    return pd.Categorical.from_codes(codes, names)
