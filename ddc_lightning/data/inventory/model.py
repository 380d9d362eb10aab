"""The store of the paper's numerical experiments: its constants, kernel and simulated panel."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy import special

from ddc_lightning.mdp.bellman import solve_bellman
from ddc_lightning.mdp.factored import ACTION, Factor, FactoredTransitions
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.shocks import Shocks
from ddc_lightning.mdp.simulation import long_run_distribution
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.mdp.transitions import draw_rows

N_DEMAND, N_CONGESTION = 6, 3
KAPPA = 2.0  # the paper does not state κ or η


def _birth_death(down: list[float], up: list[float]) -> np.ndarray:
    moves = np.diag(down, -1) + np.diag(up, 1)
    return moves + np.diag(1 - moves.sum(1))


def _exactly(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return Poisson probabilities. scipy.stats has them too, but takes a second to import."""
    return np.exp(special.xlogy(counts, means) - special.gammaln(counts + 1) - means)


def _at_least(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    return np.where(counts > 0, special.pdtrc(np.maximum(counts - 1, 0), means), 1.0)


_DOWN = [0.25, 0.25, 0.05, 0.05, 0.05]
# Indexed by whether the stock is high, then by today's and tomorrow's r.
DEMAND_MOVES = np.stack(
    [
        _birth_death(_DOWN, [0.05, 0.05, 0.05, 0.25, 0.25]),
        _birth_death(_DOWN, [0.10, 0.10, 0.10, 0.30, 0.30]),
    ]
)
CONGESTION_MOVES = 0.9 * np.eye(N_CONGESTION) + 0.1 / N_CONGESTION


@dataclass(frozen=True)
class Store:
    """Inventory is counted in units of 1 / `scale` of the 540-state model's."""

    scale: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return N_DEMAND, N_CONGESTION, 30 * self.scale

    @property
    def states(self) -> pd.DataFrame:
        r, o, i = np.indices(self.shape).reshape(3, -1)
        return pd.DataFrame({"r": r + 1, "o": o + 1, "i": i})

    @property
    def orders(self) -> np.ndarray:
        return self.scale * np.array([0, 6, 12, 18])

    @property
    def mean_demand(self) -> np.ndarray:
        return self.scale * np.linspace(4.5, 12, N_DEMAND)

    @property
    def eta(self) -> float:
        return 1 / self.scale

    @property
    def high_stock(self) -> np.ndarray:
        """Return 1 for each level from the paper's threshold on: 14, or 149 at scale 10."""
        return (np.arange(self.shape[2]) >= 15 * self.scale - 1).astype(int)

    @property
    def shipping(self) -> np.ndarray:
        return np.tile(self.orders > 0, (int(np.prod(self.shape)), 1))

    def holding_cost(self) -> np.ndarray:
        r, o, i = np.indices(self.shape).reshape(3, -1)
        stock = i / self.scale
        excess = stock - r - np.array([14, 9, 4])[o]
        step = (0.05 * r + np.array([0.4, 0.7, 1.0])[o]) * (excess >= 0)
        excess = excess.clip(0)
        concave = np.array([1.3, 1.1, 0.9])[o] * (1 - np.exp(-0.15 * excess))
        convex = 2e-5 * excess + np.array([7.5e-4, 2.5e-4, 1e-4])[o] * excess**3
        return 0.005 * stock + step + (1 - r / 5) * concave + r / 5 * convex

    def shortage(self, mean_demand: np.ndarray) -> np.ndarray:
        """Return the (X,) expected unmet demand E(d − i)⁺."""
        mean, stock = mean_demand[:, None, None], np.arange(self.shape[2])
        unmet = mean * _at_least(stock, mean) - stock * _at_least(stock + 1, mean)
        return np.broadcast_to(unmet, self.shape).ravel()

    def stock_moves(self, mean_demand: np.ndarray) -> np.ndarray:
        """Return the (r, i, order, i′) law of i′ = min(top, (i − d)⁺ + order)."""
        size = self.shape[2]
        stock = np.arange(size)
        left = _exactly(stock, mean_demand[:, None])[:, np.abs(stock[:, None] - stock)]
        left *= np.tri(size)
        left[..., 0] = _at_least(stock, mean_demand[:, None])
        left[left < 1e-30] = 0  # subnormal numbers slow every product down
        table = np.zeros((N_DEMAND, size, len(self.orders), size))
        for action, order in enumerate(self.orders):
            table[:, :, action, order:-1] = left[..., : size - 1 - order]
            table[:, :, action, -1] = left[..., size - 1 - order :].sum(-1)
        return table

    def kernel(
        self, demand_moves: np.ndarray, congestion_moves: np.ndarray, mean_demand: np.ndarray
    ) -> FactoredTransitions:
        """`demand_moves` is (i, r, r′)."""
        factors = {
            "r": Factor(("i", "r"), demand_moves),
            "o": Factor(("o",), congestion_moves),
            "i": Factor(("r", "i", ACTION), self.stock_moves(mean_demand)),
        }
        return FactoredTransitions(factors, len(self.orders))

    def true_kernel(self) -> FactoredTransitions:
        return self.kernel(DEMAND_MOVES[self.high_stock], CONGESTION_MOVES, self.mean_demand)

    def simulate(
        self, beta: float, shocks: Shocks, units: int, observations: int, seed: int
    ) -> pd.DataFrame:
        """Return optimally run stores' days, each store starting from the long-run distribution."""
        kernel = self.true_kernel()
        costs = self.holding_cost() + self.eta * self.shortage(self.mean_demand)
        utilities = torch.from_numpy(-costs[:, None] - KAPPA * self.shipping)
        ones = torch.ones_like(utilities)
        model = Problem(kernel, ones, beta, shocks=shocks, actions=list(self.orders))
        policy = solve_bellman(model, utilities).checked().policy
        shares = long_run_distribution(kernel, policy, ones[:, 0]).numpy()
        generator, choices, high = seeded(seed), policy.numpy(), self.high_stock
        r, o, i = np.unravel_index(generator.choice(len(shares), units, p=shares), self.shape)
        days = []
        for _ in range(-(-observations // units)):
            state = np.ravel_multi_index((r, o, i), self.shape)
            action = draw_rows(choices[state], generator)
            demand = generator.poisson(self.mean_demand[r])
            r = draw_rows(DEMAND_MOVES[high[i], r], generator)
            o = draw_rows(CONGESTION_MOVES[o], generator)
            i = np.minimum(self.shape[2] - 1, (i - demand).clip(0) + self.orders[action])
            days.append((np.arange(units), state, action, demand, r, o))
        names = ["unit", "state", "action", "demand", "next_r", "next_o"]
        columns = (np.concatenate(column)[:observations] for column in zip(*days, strict=True))
        return pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)
