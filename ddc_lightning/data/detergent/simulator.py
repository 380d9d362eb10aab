"""A stand-in for the paper's panel, which is not public. Its managers follow the solved model.

The model's bins and kernel describe the panel, and the panel follows from the model's policy. So
the simulator goes round: it runs the chain, builds the model from that run with the true mean
demands, solves it, and runs the chain again on the same random numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ddc_lightning.data.detergent.discretization import Bins, StateSpace
from ddc_lightning.data.detergent.features import usable_days
from ddc_lightning.data.detergent.kernel import Dynamics
from ddc_lightning.data.detergent.market import ChainSize, Market
from ddc_lightning.data.detergent.schema import COLUMNS, QUANTITIES
from ddc_lightning.mdp.bellman import solve_bellman
from ddc_lightning.mdp.ledger import counting
from ddc_lightning.mdp.shocks import Shocks
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.mdp.transitions import draw_rows

ETA, KAPPA = 0.41, 6.79
ORDER_SIZES = np.array([0, 6, 12, 20])
_ROUNDS = 3
_ODD_CHANCE = 0.05  # of an order that is off by a unit or two
_BULK_CHANCE, _BULK_SIZES = 0.025, (100, 340)  # of a largest order that becomes a bulk purchase
_FILL_RATE, _RATIONED_FILL_RATE = 0.91, 0.34
_RATION_DAYS, _REORDER_DAYS, _DELIVERY_DAYS = 4, 7, 40  # of the DC's mean demand
_DELIVERY_CHANCE = 0.2

# Maps today's values of r, o, i, j, k and l, before binning, to (series, sizes) probabilities.
Policy = Callable[[dict[str, np.ndarray]], np.ndarray]


def true_holding_cost(space: StateSpace, r: np.ndarray, o: np.ndarray, i: np.ndarray) -> np.ndarray:
    """Return h, for r and o from 1 and i in units. It is neither convex nor concave in i."""
    demand, congestion = ((x - 1) / max(len(space.cuts[n]), 1) for n, x in (("r", r), ("o", o)))
    shelf = 0.02 * (1 - np.exp(-i / 30))
    backroom = 0.2 * i**3 / (i**3 + (110 + 30 * demand) ** 3)
    return (1 + 0.5 * demand) * (shelf + backroom) * (1 + 1.5 * congestion)


@dataclass(frozen=True, eq=False)
class Simulation:
    """`rows` has the schema's columns, and the true means as `demand` and `dc_demand`.

    `space` holds the bins in which the managers saw their states.
    """

    rows: pd.DataFrame
    space: StateSpace

    @property
    def panel(self) -> pd.DataFrame:
        return self.rows[list(COLUMNS)]

    def truth(self, estimated: Dynamics) -> dict[str, Any]:
        """Return η, κ and h on the estimated states.

        An estimated (r, o) mixes days from several true ones, and its h is their mean.
        """
        days, space = estimated.days, estimated.space
        true_bins = (
            self.space.code("r", days["demand"]),
            self.space.code("o", days["other_inventory"]),
        )
        shape = (*space.shape[:2], *self.space.shape[:2])
        cells = np.ravel_multi_index(
            (estimated.codes["r"], estimated.codes["o"], *true_bins), shape
        )
        mix = np.bincount(cells, minlength=np.prod(shape)).reshape(shape).astype(float)
        for r, o in np.argwhere(~mix.any((2, 3))):  # never visited: take the bins at their word
            mix[r, o, min(r, shape[2] - 1), min(o, shape[3] - 1)] = 1
        labels = self.space.labels
        costs = true_holding_cost(self.space, *np.ix_(labels["r"], labels["o"], space.levels))
        table = np.tensordot(mix / mix.sum((2, 3), keepdims=True), costs)
        return {"eta": ETA, "kappa": KAPPA, "holding_cost": table.repeat(np.prod(space.shape[3:]))}


def simulate(size: ChainSize, bins: Bins, beta: float, shocks: Shocks, seed: int) -> Simulation:
    market = Market(size, seeded(seed, 0))
    chain = _Chain(market, seed)
    rows = chain.run(_rule_of_thumb)
    for _ in range(_ROUNDS):
        days = usable_days(rows)
        means = days["demand"], days["dc_demand"]
        space = replace(StateSpace.from_days(days, *means, bins), sizes=ORDER_SIZES)
        dynamics = Dynamics(days, *means, space, np.ones(len(days.units)))
        rows = chain.run(_optimal_policy(dynamics, beta, shocks))
    return Simulation(rows, space)


def _rule_of_thumb(today: dict[str, np.ndarray]) -> np.ndarray:
    chance = (today["r"] / 8 * np.exp(-today["i"] / 60)).clip(max=0.9)
    return np.column_stack([1 - chance, 0 * chance, 0 * chance, chance])


def _optimal_policy(dynamics: Dynamics, beta: float, shocks: Shocks) -> Policy:
    space, problem = dynamics.space, dynamics.problem(beta=beta, shocks=shocks)
    r, o, i, j = (problem.states[name].to_numpy() for name in "roij")
    costs = true_holding_cost(space, r, o, i) + ETA * dynamics.shortage() + KAPPA * (j > 0)
    with counting():  # not part of any estimator's workload
        solution = solve_bellman(problem, -torch.from_numpy(costs)[:, None].expand(problem.shape))
    table = solution.checked().policy.numpy().reshape(*space.shape, -1)
    return lambda today: table[tuple(space.code(name, x) for name, x in today.items())]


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

    def run(self, policy: Policy) -> pd.DataFrame:
        market, generator = self.market, seeded(self.seed, 2)
        store, product = market.store, market.product
        pace = market.dc_demand.mean(0) + 1
        dc_stock = (pace * generator.uniform(0, _DELIVERY_DAYS, len(pace))).astype(int)
        stock, pipeline = generator.integers(100, size=len(store)), np.zeros_like(store)
        history = np.empty((len(QUANTITIES), *market.demand.shape), np.int32)
        for day, carried in enumerate(market.carried):
            others = np.bincount(store, stock * carried)[store] - stock * carried
            upstream = dc_stock[product]
            variables = (market.demand[day], others, stock, pipeline, upstream)
            today = dict(zip("roijkl", (*variables, market.dc_demand[day, product]), strict=True))
            order = _with_odd_sizes(ORDER_SIZES[draw_rows(policy(today), generator)], generator)

            chance = np.where(dc_stock < _RATION_DAYS * pace, _RATIONED_FILL_RATE, _FILL_RATE)
            shipment = order * (generator.random(len(order)) < chance[product])
            wanted = shipment * carried
            queue = wanted.cumsum()
            queue -= (queue - wanted)[market.first_of_product][product]
            shipment *= queue <= upstream
            sales = np.minimum(self.customers[day], stock)
            history[:, day] = sales, stock, upstream, pipeline, order, shipment

            stock, pipeline = stock - sales + pipeline, shipment
            delivered = generator.random(len(pace)) < _DELIVERY_CHANCE
            delivered &= dc_stock < _REORDER_DAYS * pace + ORDER_SIZES[-1]
            dc_stock -= np.add.reduceat(shipment * carried, market.first_of_product)
            dc_stock += delivered * (_DELIVERY_DAYS * pace).astype(int)
        columns = zip(QUANTITIES, history, strict=True)
        return self.fixed.assign(**{name: x[self.day, self.series] for name, x in columns})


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
