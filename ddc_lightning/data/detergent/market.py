"""The part of the simulated supply chain that no manager affects: assortment, prices and demand."""

from dataclasses import dataclass

import numpy as np

from ddc_lightning.errors import require_count

FIRST_DAY = np.datetime64("2011-02-02")
_PAPER_ROWS = 1_073_679
_LIFETIME = 0.75  # the share of the days on which a store carries one of its products
_GAP_DAYS, _GAP_CHANCE = 5, 0.01
_PROMOTION_DAYS, _PROMOTION_CHANCE = 21, 0.2
_PRICE_DAYS = 120
_TYPICAL_DEMAND = 3.2
_ELASTICITY = 1.5


@dataclass(frozen=True)
class ChainSize:
    """The default is the paper's. The number of rows is proportional to each of the three."""

    stores: int = 67
    products: int = 38
    days: int = 1429

    def __post_init__(self) -> None:
        for name, least in (("stores", 1), ("products", 1), ("days", 30)):
            require_count(f"data.simulation.{name}", getattr(self, name), least)

    @property
    def cells(self) -> int:
        return self.stores * self.products * self.days

    @property
    def rows(self) -> int:
        return round(_PAPER_ROWS * self.cells / ChainSize().cells)


class Market:
    """Arrays over (days, series), for series in order of product.

    Attributes:
        store, product: the (series,) owners of each series.
        carried: whether the store carries the product that day.
        recorded: whether the panel has that row. Now and then a store's records have a gap.
        demand: the store's mean demand.
        dc_demand: the (days, products) sum of the mean demands of the stores.
    """

    def __init__(self, size: ChainSize, generator: np.random.Generator) -> None:
        self.size, self._generator = size, generator
        self.dates = FIRST_DAY + np.arange(size.days)
        self._draw_assortment()
        self._draw_prices()
        month = self.dates.astype("datetime64[M]").astype(int) % 12
        season = 0.15 * np.sin(2 * np.pi * (month - 3) / 12)
        store_size = generator.permutation(np.linspace(-0.55, 0.55, size.stores))
        popularity = generator.permutation(np.linspace(-0.5, 0.5, size.products))
        price_effect = -_ELASTICITY * np.log(self._price_index * (1 - self.discount))
        chain_wide = np.exp(season[:, None] + popularity + price_effect)[:, self.product]
        local = np.exp(store_size) * self._store_premium**-_ELASTICITY
        self.demand = _TYPICAL_DEMAND * chain_wide * local[self.store]
        self.first_of_product = self.product.searchsorted(np.arange(size.products))
        self.dc_demand = np.add.reduceat(self.demand * self.carried, self.first_of_product, axis=1)

    def _spells(self, length: int, values: np.ndarray) -> np.ndarray:
        """Hold each row of `values` for `length` days, from a random day in each column."""
        offsets = self._generator.integers(length, size=values.shape[1])
        return np.take_along_axis(
            values, (np.arange(self.size.days)[:, None] + offsets) // length, 0
        )

    def _uniform_spells(self, length: int, columns: int) -> np.ndarray:
        return self._spells(length, self._generator.random((self.size.days // length + 2, columns)))

    def _draw_assortment(self) -> None:
        size, generator = self.size, self._generator
        priority = generator.random((size.products, size.stores))
        cover = np.arange(max(size.products, size.stores))
        priority[cover % size.products, cover % size.stores] = -1  # every store and product appears
        count = max(len(cover), int(np.ceil(size.rows / (_LIFETIME * size.days))))
        chosen = np.sort(np.argsort(priority, axis=None)[:count])
        self.product, self.store = np.divmod(chosen, size.stores)

        # Each series widens around its own day until the panel has exactly its rows.
        distance = np.abs(np.arange(size.days)[:, None] - generator.uniform(0, size.days, count))
        distance *= generator.uniform(0.6, 1.4, count)
        on_record = (self._uniform_spells(_GAP_DAYS, size.stores) > _GAP_CHANCE)[:, self.store]
        last = min(size.rows, on_record.sum()) - 1
        self.carried = distance <= np.partition(distance[on_record], last)[last]
        self.recorded = self.carried & on_record

    def _draw_prices(self) -> None:
        products, generator = self.size.products, self._generator
        self._price_index = 0.95 + 0.1 * self._uniform_spells(_PRICE_DAYS, products)
        self._store_premium = generator.uniform(0.97, 1.03, self.size.stores)
        self.wholesale_price = generator.uniform(8, 30, products) * self._price_index
        depth = self._uniform_spells(_PROMOTION_DAYS, products) / _PROMOTION_CHANCE
        self.discount = np.where(depth < 1, 0.05 * np.ceil(4 * depth), 0).round(2)

    def prices(self, day: np.ndarray, series: np.ndarray) -> dict[str, np.ndarray]:
        """Return the price columns of these rows. The retail price is before the discount."""
        product = self.product[series]
        wholesale = self.wholesale_price[day, product]
        return {
            "retail_price": (1.25 * wholesale * self._store_premium[self.store[series]]).round(2),
            "wholesale_price": wholesale.round(2),
            "discount": self.discount[day, product],
        }
