"""The six factors of the transition kernel, and the expected shortage."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from ddc_lightning.data.detergent.discretization import StateSpace
from ddc_lightning.data.detergent.features import Days
from ddc_lightning.mdp.factored import ACTION, Factor, FactoredTransitions
from ddc_lightning.mdp.laws import Law, Shares, frequencies, poisson_law
from ddc_lightning.mdp.panel import Panel
from ddc_lightning.mdp.problem import Problem

_MEAN_RESOLUTION = 1e-3  # Poisson means this close, in logs, are pooled at their average
_TRACE = 1e-9  # lets rows without weight describe a bin that has no others
_PARENTS = {"r": ["r"], "o": ["o"], "k": ["l", "k"], "l": ["l"]}


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The model that a panel implies, given each day's mean demands and weight."""

    days: Days
    demand: np.ndarray
    dc_demand: np.ndarray
    space: StateSpace
    unit_weights: np.ndarray

    @cached_property
    def codes(self) -> dict[str, np.ndarray]:
        return self.space.encode(self.days, self.demand, self.dc_demand)

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.unit_weights[self.days["unit"]]

    def problem(self, **options: Any) -> Problem:
        states = np.ravel_multi_index(tuple(self.codes.values()), self.space.shape)
        columns = (self.days["unit"], states, self.space.nearest_size(self.days["order"]))
        unit, state, action = (column.astype(np.int32) for column in columns)
        panel = Panel(unit, state, action, self.days.units, self.unit_weights)
        transitions = self.transitions()
        return Problem(
            transitions,
            panel.counts(transitions.n_states, transitions.n_actions),
            panel=panel,
            states=self.space.states(),
            actions=self.space.sizes.tolist(),
            laws=self._laws(),
            **options,
        )

    def transitions(self) -> FactoredTransitions:
        factors = {
            "r": self._frequencies("r"),
            "o": self._frequencies("o"),
            "i": self._inventory(),
            "j": self._pipeline(),
            "k": self._frequencies("k"),
            "l": self._frequencies("l"),
        }
        return FactoredTransitions(factors, len(self.space.sizes))

    def shortage(self) -> np.ndarray:
        """Return E (d − i)⁺ in each state. It is the mean of d less the sum of P(d > n), n < i."""
        means, below = self._means, self._below(1.0)
        stocks, shares = self._stocks
        unmet = means[:, None] - (1 - below[:, 1:]).cumsum(1)
        by_level = np.column_stack([means, unmet])[:, stocks].clip(0) @ shares.T
        return np.broadcast_to(by_level[:, None, :, None, None, None], self.space.shape).ravel()

    def fill_rates(self) -> np.ndarray:
        """Return the share of orders that the DC ships, for each k."""
        ordered = self._weights * (self.days["order"] > 0)
        shipped = ordered * (self.days["shipment"] > 0)
        k, size = self.codes["k"], len(self.space.labels["k"])
        pooled = shipped.sum() / max(ordered.sum(), _TRACE)
        totals = np.bincount(k, ordered, size)
        rates = np.bincount(k, shipped, size) / totals.clip(_TRACE)
        return np.where(totals > 0, rates, pooled).clip(max=1)

    def _laws(self) -> list[Law]:
        sizes, rates = np.eye(len(self.space.sizes)), self.fill_rates()
        orders = np.bincount(self.codes["k"], self._weights * (self.days["order"] > 0), len(rates))
        outcomes = np.stack([sizes, sizes[[0] * len(sizes)]], -1).reshape(-1, 2)  # filled, or not
        fills = orders[:, None] * np.stack([rates, 1 - rates], 1)
        days = np.bincount(self.codes["r"], self._weights, self.space.shape[0])
        return [
            *(Shares.of(name, self._moves(name)) for name in _PARENTS),
            Shares.of("j", fills, sparse.kron(sparse.eye_array(len(rates)), outcomes)),
            poisson_law("i", self._means, days, lambda x: self._inventory(x).table),
        ]

    def _frequencies(self, name: str) -> Factor:
        return Factor(_PARENTS[name], frequencies(self._moves(name)))

    def _moves(self, name: str) -> np.ndarray:
        """Count the moves between consecutive days."""
        parents = _PARENTS[name]
        shape = [len(self.space.labels[variable]) for variable in (*parents, name)]
        today = np.flatnonzero(self.days["continues"])
        moves = (*(self.codes[parent][today] for parent in parents), self.codes[name][today + 1])
        cells = np.ravel_multi_index(moves, shape)
        return np.bincount(cells, self._weights[today], np.prod(shape)).reshape(shape)

    def _pipeline(self) -> Factor:
        """j′ is the order if the DC fills it, and otherwise zero."""
        filled = self.fill_rates()[:, None, None]
        sizes = np.eye(len(self.space.sizes))
        return Factor(["k", ACTION], filled * sizes + (1 - filled) * sizes[0])

    def _inventory(self, scale: float = 1.0) -> Factor:
        """Average the law i′ = min(cap, (i − d)⁺ + j) over the stocks in each level."""
        below = self._below(scale)
        stocks, shares = self._stocks
        tables = []
        for arrival in self.space.sizes:
            # i′ reaches a cut if the arrival alone does, or if d ≤ i + j − cut.
            needed = self.space.cuts["i"] - arrival
            limits = (stocks[:, None] - needed + 1).clip(0, below.shape[1] - 1)
            reaches = shares @ np.where(needed > 0, below[:, limits], 1)
            tables.append(-np.diff(reaches, prepend=1, append=0))
        return Factor(["r", "i", "j"], np.stack(tables, 2).clip(0))

    @cached_property
    def _stocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The capped inventories that occur, and each one's (levels, stocks) share of its level."""
        capped = self.days["inventory"].clip(max=self.space.cap)
        seen = np.bincount(capped, self._weights + _TRACE, self.space.cap + 1)
        seen[self.space.levels] += _TRACE
        stocks = np.flatnonzero(seen)
        member = self.space.code("i", stocks) == np.arange(len(self.space.levels))[:, None]
        shares = member * seen[stocks]
        return stocks, shares / shares.sum(1, keepdims=True)

    @property
    def _means(self) -> np.ndarray:
        return np.array([masses @ rates for masses, rates in self._mixtures])

    def _below(self, scale: float) -> np.ndarray:
        """Return P(d < n) for each r and n = 0, …, cap, with the means multiplied by `scale`."""
        counts = np.arange(self.space.cap)[:, None]
        below = [special.pdtr(counts, scale * rates) @ masses for masses, rates in self._mixtures]
        return np.pad(below, ((0, 0), (1, 0)))

    @cached_property
    def _mixtures(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each r, the weights and the means of its mixture of Poisson distributions."""
        cuts, mixtures = self.space.cuts["r"], []
        for r in range(len(cuts) + 1):
            inside = self.codes["r"] == r
            values, weights = self.demand[inside], self._weights[inside] + _TRACE
            if not len(values):  # an empty bin stands for its edge
                values, weights = cuts[[max(r - 1, 0)]], np.ones(1)
            pool = pd.factorize((np.log(values) // _MEAN_RESOLUTION).astype(np.int64))[0]
            masses = np.bincount(pool, weights)
            mixtures.append((masses / masses.sum(), np.bincount(pool, weights * values) / masses))
        return mixtures
