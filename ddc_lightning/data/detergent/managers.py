"""The simulated managers' own model, which shares no state space, kernel or solver with ours.

They see mean demand, congestion and the DC's stock on grids of their own, and their exact stock.
They know no cap on it: their values are linear between nodes that reach far above any usual stock.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special

from ddc_lightning.errors import ConvergenceError
from ddc_lightning.mdp.shocks import Shocks

ETA, KAPPA = 0.41, 6.79
ORDER_SIZES = np.array([0, 6, 12, 20])
_LEVELS = {"demand": 8, "congestion": 4, "upstream": 4}
_NODES = np.r_[0:12, 12:40:2, 40:200:4, 200:501:20]
_MOST_SALES = 60
_SETTLED, _MOST_SWEEPS, _SWEEPS_TO_A_LEAP = 1e-5, 20_000, 12

Seen = dict[str, np.ndarray]  # values of demand, congestion and upstream


@dataclass(frozen=True, eq=False)
class Outlook:
    """The cuts between the levels of each variable that no single manager affects."""

    cuts: dict[str, np.ndarray]

    @classmethod
    def of(cls, seen: Seen) -> "Outlook":
        """Demand's levels are of equal width in logs, and the others are equally frequent."""
        cuts = {
            name: np.quantile(seen[name], np.arange(1, count) / count)
            for name, count in _LEVELS.items()
        }
        low, high = np.quantile(seen["demand"], [0.002, 0.998])
        return cls(cuts | {"demand": np.geomspace(low, high, _LEVELS["demand"] + 1)[1:-1]})

    def level(self, name: str, values: np.ndarray) -> np.ndarray:
        return self.cuts[name].searchsorted(values)

    @staticmethod
    def holding_cost(stock: np.ndarray) -> np.ndarray:
        """Return h by demand's level, congestion's, and stock. It is neither convex nor concave."""
        demand = np.linspace(0, 1, _LEVELS["demand"])[:, None, None]
        congestion = np.linspace(0, 1, _LEVELS["congestion"])[:, None]
        shelf = 0.02 * (1 - np.exp(-stock / 30))
        backroom = 0.2 * stock**3 / (stock**3 + (110 + 30 * demand) ** 3)
        return (1 + 0.5 * demand) * (shelf + backroom) * (1 + 1.5 * congestion)


class Managers:
    """The best orders, given beliefs that were learnt from (days, series) arrays of the past.

    Only the days in the mask `carried` count. `orders` and `shipments` give the DC's fill rates.
    """

    def __init__(
        self, seen: Seen, carried: np.ndarray, orders: np.ndarray, shipments: np.ndarray
    ) -> None:
        self.outlook = Outlook.of({name: values[carried] for name, values in seen.items()})
        levels = {name: self.outlook.level(name, values) for name, values in seen.items()}
        both = carried[:-1] & carried[1:]
        self._moves = []
        for name, count in _LEVELS.items():
            pairs = levels[name][:-1][both] * count + levels[name][1:][both]
            moves = np.bincount(pairs, minlength=count**2).reshape(count, count) + np.eye(count)
            self._moves.append(moves / moves.sum(1, keepdims=True))

        def means(name: str, values: np.ndarray, where: np.ndarray) -> np.ndarray:
            """By level, with one more day at the overall mean, so that none is empty."""
            codes, count = levels[name][where], _LEVELS[name]
            totals = np.bincount(codes, values[where], count) + values[where].mean()
            return totals / (np.bincount(codes, minlength=count) + 1)

        self._demand = means("demand", seen["demand"], carried)
        self._filled = means("upstream", shipments > 0, carried & (orders > 0))

    def solve(self, beta: float, shocks: Shocks, values: np.ndarray | None) -> np.ndarray:
        """Iterate on the values, from these, until the choices settle. Return the values.

        Their axes are demand, congestion, upstream, the pipeline and the nodes of the stock.
        """
        sales = np.arange(_MOST_SALES)
        chances = np.exp(special.xlogy(sales, self._demand[:, None]) - special.gammaln(sales + 1))
        chances /= chances.sum(1, keepdims=True)
        left = (_NODES[:, None] - sales).clip(0) + ORDER_SIZES[:, None, None]
        stock_moves = np.einsum("rd,jidn->rnji", chances, _shares(left), optimize=True)
        stock_moves = stock_moves.reshape(len(chances), len(_NODES), -1)
        shortage = chances @ (sales[:, None] - _NODES).clip(0)
        costs = (self.outlook.holding_cost(_NODES) + ETA * shortage[:, None])[:, :, None, None]
        costs = costs + KAPPA * (ORDER_SIZES > 0)[:, None]
        shape = (*_LEVELS.values(), len(ORDER_SIZES), len(_NODES))
        values, gains = np.zeros(shape) if values is None else values, np.inf
        others, filled = np.kron(*self._moves[1:]), self._filled[:, None, None, None]
        recent = [values]
        for _ in range(_MOST_SWEEPS):
            if len(recent) > _SWEEPS_TO_A_LEAP:
                values, gains = _limit(recent), np.inf
                recent = [values]
            mixed = self._moves[0] @ values.reshape(shape[0], -1)
            mixed = (others @ mixed.reshape(shape[0], len(others), -1)).reshape(
                shape[0], -1, shape[-1]
            )
            # By tomorrow's pipeline, then today's, then today's stock.
            future = beta * (mixed @ stock_moves).reshape(*shape[:4], *shape[3:])
            before, gains = gains, filled * (future - future[:, :, :, :1])
            surplus = shocks.surplus(torch.from_numpy(gains).movedim(3, -1)).numpy()
            values = future[:, :, :, 0] + surplus - costs
            values -= values[..., :1, :1]  # what no order can change does not matter
            recent.append(values)
            if np.abs(gains - before).max() < _SETTLED:
                break
        else:
            raise ConvergenceError("The simulated managers' choices did not settle. Lower beta.")
        by_unit = torch.from_numpy(gains @ _shares(np.arange(_NODES[-1] + 1)).T)
        self._policy = shocks.probabilities(by_unit.movedim(3, -1)).numpy()
        return values

    def __call__(self, seen: Seen, stock: np.ndarray, pipeline: np.ndarray) -> np.ndarray:
        """Return the (series, sizes) chances of each order. A pipeline is rounded to a size."""
        size = ((ORDER_SIZES[1:] + ORDER_SIZES[:-1]) / 2).searchsorted(pipeline)
        levels = (self.outlook.level(name, seen[name]) for name in _LEVELS)
        return self._policy[*levels, size, stock.clip(max=_NODES[-1])]


def _limit(sequence: list[np.ndarray]) -> np.ndarray:
    """Guess where a sequence is heading, by reduced rank extrapolation."""
    points = np.stack(sequence)
    steps = np.diff(points, axis=0).reshape(len(points) - 1, -1)
    gram = steps @ steps.T
    weights = np.linalg.solve(gram + 1e-10 * gram[-1, -1] * np.eye(len(gram)), np.ones(len(gram)))
    return np.tensordot(weights / weights.sum(), points[1:], 1)


def _shares(stock: np.ndarray) -> np.ndarray:
    """Split each stock between the two nodes around it, along a new last axis."""
    place = np.interp(stock, _NODES, np.arange(len(_NODES)))
    return (1 - np.abs(place[..., None] - np.arange(len(_NODES)))).clip(0)
