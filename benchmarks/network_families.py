"""Seven models with an unknown function h, and a simulator that shares no code with the package.

Each family has the study that a user would write for it, and the spline that they would put in
the network's place.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

BETA, PERIODS = 0.95, 25

# Maps the states and an action to each outcome of one variable: (next values, chances).
Law = Callable[[pd.DataFrame, str], list[tuple[Any, Any]]]


@dataclass(frozen=True)
class Family:
    """`term` is the study's term for h. In `spline`, {k} is the degrees of freedom."""

    description: str
    levels: dict[str, Any]
    laws: dict[str, Law]
    truth: Callable[[pd.DataFrame], Any]
    utilities: Callable[[pd.DataFrame, Any], dict[str, Any]]
    states: dict[str, Any]
    scalars: dict[str, Any]
    term: dict[str, Any]
    spline: str

    @cached_property
    def grid(self) -> pd.DataFrame:
        return pd.DataFrame(itertools.product(*self.levels.values()), columns=list(self.levels))

    @cached_property
    def _solution(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The actions, the (A, X, X) kernel and the (X, A) logit policy, by value iteration."""
        table = pd.DataFrame(self.utilities(self.grid, self.truth(self.grid)))
        kernel = np.stack([self._moves(action) for action in table])
        values = np.zeros(len(table))
        for _ in range(600):
            choices = table.to_numpy() + BETA * (kernel @ values).T
            values = special.logsumexp(choices, axis=1)
        return list(table), kernel, special.softmax(choices, axis=1)

    def _moves(self, action: str) -> np.ndarray:
        size = len(self.grid)
        joint = np.ones((size, 1))
        for name, levels in self.levels.items():
            table = np.zeros((size, len(levels)))
            for values, chance in self.laws[name](self.grid, action):
                places = pd.Index(levels).get_indexer(np.broadcast_to(values, size))
                assert places.min() >= 0, f"{name} leaves its levels"
                table[np.arange(size), places] += chance
            joint = (joint[:, :, None] * table[:, None]).reshape(size, -1)
        return joint

    def panel(self, rows: int, seed: int) -> pd.DataFrame:
        """Simulate units that begin anywhere with equal chances."""
        actions, kernel, policy = self._solution
        generator, units = np.random.default_rng([rows, seed]), rows // PERIODS

        def draw(chances: np.ndarray) -> np.ndarray:
            return (chances.cumsum(1)[:, :-1] < generator.random((units, 1))).sum(1)

        state, periods = generator.integers(len(self.grid), size=units), []
        for period in range(PERIODS):
            action = draw(policy[state])
            choices = {"unit": range(units), "period": period, "choice": np.array(actions)[action]}
            periods.append(self.grid.iloc[state].assign(**choices))
            state = draw(kernel[action, state])
        return pd.concat(periods, ignore_index=True)

    def study(self, degrees: int | None = None) -> dict[str, Any]:
        """Return the arguments of TableDataModule, with a spline if `degrees` is given."""
        term = self.term
        if degrees is not None:
            term = {key: term[key] for key in ("actions", "times") if key in term}
            term["formula"] = self.spline.format(k=degrees)
        names = {"unit": "unit", "time": "period", "action": "choice"}
        return names | {"states": self.states, "utility": self.scalars | {"h": term}, "beta": BETA}


def _wear(name: str, top: int, reset: str, chances: tuple[float, ...]) -> Law:
    return lambda x, action: [
        (np.minimum(x[name] * (action != reset) + step, top), chance)
        for step, chance in enumerate(chances)
    ]


def _sticky(name: str, levels: Any, stay: float) -> Law:
    return lambda x, _: [(x[name], stay), *((level, (1 - stay) / len(levels)) for level in levels)]


def _last(action_name: str) -> Law:
    return lambda _, action: [(int(action == action_name), 1.0)]


def _stock(x: pd.DataFrame, action: str) -> list[tuple[Any, Any]]:
    arrival = {"wait": 0, "small": 4, "large": 9}[action]
    return [(np.clip(x["stock"] + arrival - x["demand"], 0, 24), 1.0)]


def _exogenous(*names: str) -> dict[str, Any]:
    return {name: {"given": [name]} for name in names}


def _replacement(
    description: str, truth: Callable[[pd.DataFrame], Any], cost: float, **restrictions: Any
) -> Family:
    return Family(
        description,
        {"wear": range(40)},
        {"wear": _wear("wear", 39, "replace", (0.2, 0.45, 0.35))},
        truth,
        lambda x, h: {"keep": -h, "replace": -cost},
        {"wear": {"transition": "increments", "reset": "action == 'replace'"}},
        {"cost": {"actions": ["replace"], "times": -1}},
        {"actions": ["keep"], "times": -1, "network": ["wear"], "zero_at": {"wear": 0}}
        | restrictions,
        "0 + bs(wear, df={k})",
    )


_CROPS = {"barley": 0.7, "maize": 1.3, "rye": 0.4, "wheat": 1.0}
_FIVE = {"size": range(4), "rivals": range(4), "wage": range(3), "rent": range(3), "boom": range(2)}
_ENTRY = {"entry": {"actions": ["open"], "times": "incumbent - 1"}}
_INCUMBENT = {"incumbent": {"rule": "action == 'open'"}}

FAMILIES = {
    "convex": _replacement(
        "smooth and increasing",
        lambda x: 0.012 * x["wear"] + 1.1 * (x["wear"] / 39) ** 3,
        4.0,
        monotone={"wear": "increasing"},
    ),
    "dip": _replacement(
        "a dip at low wear",
        lambda x: 0.025 * x["wear"] - 0.45 * (x["wear"] / 6) ** 2 * np.exp(2 - x["wear"] / 3),
        5.0,
    ),
    "kink": Family(
        "flat, then steep",
        {"demand": range(1, 5), "crowding": range(3), "stock": range(25)},
        {
            "demand": _sticky("demand", range(1, 5), 0.5),
            "crowding": _sticky("crowding", range(3), 0.8),
            "stock": _stock,
        },
        lambda x: 0.01 * x["stock"] + 0.11 * np.maximum(x["stock"] - 12 + 2 * x["crowding"], 0),
        lambda x, h: {
            action: -h - 0.8 * np.maximum(x["demand"] - x["stock"], 0) - fee
            for action, fee in (("wait", 0), ("small", 1.5), ("large", 1.5))
        },
        _exogenous("demand", "crowding")
        | {"stock": {"rule": "stock - demand + 4 * (action == 'small') + 9 * (action == 'large')"}},
        {
            "fee": {"actions": ["small", "large"], "times": -1},
            "shortage": {"times": "-max(demand - stock, 0)"},
        },
        {"times": -1, "network": ["crowding", "stock"], "zero_at": {"stock": 0}},
        "0 + bs(stock, df={k}) + bs(stock, df={k}):crowding",
    ),
    "hump": Family(
        "a hump for each of four labels",
        {"crop": list(_CROPS), "age": range(20)},
        {"crop": _sticky("crop", _CROPS, 0.8), "age": _wear("age", 19, "sow", (0.0, 1.0))},
        lambda x: x["crop"].map(_CROPS) * x["age"] / 5 * np.exp(1 - x["age"] / 5),
        lambda x, h: {"reap": h, "sow": -2.0},
        _exogenous("crop") | {"age": {"rule": "where(action == 'sow', 1, age + 1)"}},
        {"seed": {"actions": ["sow"], "times": -1}},
        {"actions": ["reap"], "network": ["crop", "age"], "zero_at": {"age": 0}},
        "0 + bs(age, df={k}):C(crop)",
    ),
    "plane": Family(
        "nearly linear",
        {"demand": range(8), "wage": range(6), "rivals": range(4), "incumbent": range(2)},
        {
            "demand": _sticky("demand", range(8), 0.6),
            "wage": _sticky("wage", range(6), 0.6),
            "rivals": _sticky("rivals", range(4), 0.7),
            "incumbent": _last("open"),
        },
        lambda x: 0.9 * np.log(1 + x["demand"] / 4) * 2 - 0.25 * x["wage"] - 0.3 * x["rivals"],
        lambda x, h: {"closed": 0.0, "open": h - 2.0 * (1 - x["incumbent"])},
        _exogenous("demand", "wage", "rivals") | _INCUMBENT,
        _ENTRY,
        {"actions": ["open"], "network": ["demand", "wage", "rivals"]},
        "bs(demand, df={k}) + bs(wage, df=3) + rivals",
    ),
    "five": Family(
        "smooth, with interactions",
        _FIVE | {"incumbent": range(2)},
        {name: _sticky(name, levels, 0.6) for name, levels in _FIVE.items()}
        | {"incumbent": _last("open")},
        lambda x: (
            (1 + x["size"]) * (1 + 0.3 * x["boom"]) / (1.3 + 0.6 * x["rivals"])
            - 0.35 * x["wage"]
            - 0.12 * x["rent"] ** 2
            - 0.8
        ),
        lambda x, h: {"closed": 0.0, "open": h - 1.5 * (1 - x["incumbent"])},
        _exogenous(*_FIVE) | _INCUMBENT,
        _ENTRY,
        {"actions": ["open"], "network": list(_FIVE)},
        "(size + rivals + wage + rent + boom)**2"
        " + I(size**2) + I(rivals**2) + I(wage**2) + I(rent**2)",
    ),
    "sigmoid": Family(
        "an S, times the effort",
        {"price": range(5), "skill": range(25)},
        {
            "price": _sticky("price", range(5), 0.6),
            "skill": lambda x, action: [
                (np.clip(x["skill"] + {"0": -2, "10": -1, "20": 1, "40": 2}[action], 0, 24), 1.0)
            ],
        },
        lambda x: 0.01 + (0.02 + 0.005 * x["price"]) * special.expit((x["skill"] - 12) / 2.5),
        lambda x, h: {
            str(hours): hours * h - 0.0022 * hours**2 - 0.3 * (hours > 0)
            for hours in (0, 10, 20, 40)
        },
        _exogenous("price")
        | {"skill": {"rule": "skill - 2 + (action > 0) + 2 * (action > 10) + (action > 20)"}},
        {"effort": {"times": "-action**2"}, "commute": {"times": "-(action > 0)"}},
        {"times": "action", "network": ["price", "skill"]},
        "bs(skill, df={k}) * price",
    ),
}
