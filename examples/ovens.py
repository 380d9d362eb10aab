"""The tutorial's model, with a plain solver and simulator that share no code with the package.

    python examples/ovens.py ovens.csv

Each month an oven is fired, and ages, or is relined, and is then as good as new. Relining needs
bricks, whose price follows a Markov chain. The tests and a benchmark use this model too.
"""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

AGES, PRICES = np.arange(6), np.array([1.0, 1.5, 2.5])
AGE, PRICE = (x.ravel() for x in np.meshgrid(AGES, PRICES, indexing="ij"))
PRICE_MOVES = np.array([[0.6, 0.3, 0.1], [0.25, 0.5, 0.25], [0.1, 0.3, 0.6]])
TRUTH = {"wear": 0.4, "reline": 1.0, "bricks": 0.8}
STATES = {
    "age": {"rule": "where(action == 'reline', 0, min(age + 1, 5))", "levels": AGES.tolist()},
    "price": {"given": ["price"]},
}
TERMS = {
    "wear": {"actions": ["fire"], "times": "-age"},
    "reline": {"actions": ["reline"], "times": -1},
    "bricks": {"actions": ["reline"], "times": "-price"},
}


def linear(age, price, wear, reline, bricks):
    return np.stack([-wear * age, -reline - bricks * price], 1)


def convex(age, price, wear, power, reline, bricks):
    return linear(age**power, price, wear, reline, bricks)


@dataclass
class Ovens:
    theta: dict
    beta: float = 0.9
    utility: object = linear
    price_moves: object = None
    survival: float = 1.0

    @property
    def kernel(self):
        moves = PRICE_MOVES if self.price_moves is None else self.price_moves
        ageing = [np.eye(6)[np.minimum(AGES + 1, 5)], np.eye(6)[0 * AGES]]
        return self.survival * np.array([np.kron(each, moves) for each in ageing])

    def policy(self, today=1.0, later=1.0):
        """Return the (X, A) probabilities when prices are multiplied, today and later."""
        now, then = (self.utility(AGE, PRICE * x, **self.theta) for x in (today, later))
        kernel, values = self.beta * self.kernel, np.zeros(len(AGE))
        for _ in range(12):  # Newton's method
            choices = then + (kernel @ values).T
            slope = np.einsum("xa,axy->xy", softmax(choices, 1), kernel)
            values += np.linalg.solve(np.eye(len(AGE)) - slope, logsumexp(choices, 1) - values)
        return softmax(now + (kernel @ values).T, 1)

    def elasticities(self, visits, change, step=1e-4):
        sides = (self.policy(x, x if change == "lasting" else 1) for x in (1 + step, 1 - step))
        above, below = (np.log(visits @ policy) for policy in sides)
        return (above - below) / (2 * step)

    def panel(self, units=150, periods=20, seed=0):
        generator, policy = np.random.default_rng(seed), self.policy()
        bounds = (self.kernel / self.survival).cumsum(2)
        state, alive, rows = generator.integers(len(AGE), size=units), np.ones(units, bool), []
        for period in range(periods):
            action = (generator.random(units) < policy[state, 1]).astype(int)
            row = {"id": np.arange(units), "t": period, "age": AGE[state], "price": PRICE[state]}
            rows.append(pd.DataFrame(row | {"choice": np.array(["fire", "reline"])[action]})[alive])
            state = (generator.random((units, 1)) > bounds[action, state, :-1]).sum(1)
            alive &= generator.random(units) < self.survival
        return pd.concat(rows, ignore_index=True)


def visits(panel):
    return np.array([((panel.age == x) & (panel.price == y)).sum() for x, y in np.c_[AGE, PRICE]])


def study(panel, terms=TERMS, states=STATES, beta=0.9, **more):
    from ddc_lightning import TableDataModule  # so that simulating does not wait for torch

    settings = {"unit": "id", "time": "t", "action": "choice", "states": states, "utility": terms}
    return TableDataModule(panel, beta=beta, **settings | more)


if __name__ == "__main__":
    model = Ovens({"wear": 0.08, "power": 2, "reline": 1.5, "bricks": 0.8}, utility=convex)
    rows = model.panel(units=400, periods=30).sort_values(["id", "t"])
    rows.rename(columns={"id": "oven", "t": "month"}).to_csv(sys.argv[1], index=False)
    print(f"{len(rows):,} simulated rows are in {sys.argv[1]}.")
