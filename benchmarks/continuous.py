"""Continuous states against bins, on an entry model with AR(1) drivers.

python benchmarks/continuous.py coverage --panels 200
python benchmarks/continuous.py speed

A firm that operates earns constant + slopes · drivers, less an entry cost if it was out. The
simulator solves the model on a fine grid with its own code, and each panel goes through a CSV file.
"""

import argparse
import resource
import tempfile
import warnings
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd
from scipy import ndimage, special

import ddc_lightning as ddc
from ddc_lightning.data.table.module import TableDataModule
from ddc_lightning.results.tables import to_markdown

BETA, CONSTANT, ENTRY = 0.95, -0.5, 3.0
SLOPES, PERSISTENCE = (1.0, -0.7, 0.5), (0.9, 0.6, 0.8)  # each driver has a variance of one
REACH, BURN_IN = 6.0, 30


class Market:
    def __init__(self, drivers: int) -> None:
        self.names = [f"z{k + 1}" for k in range(drivers)]
        self.slopes, self.rho = np.array(SLOPES[:drivers]), np.array(PERSISTENCE[:drivers])
        self.truth = np.array([CONSTANT, *self.slopes, ENTRY])
        self.grid = np.linspace(-REACH, REACH, 121 if drivers < 3 else 41)
        profit = CONSTANT + sum(np.ix_(*np.outer(self.slopes, self.grid)))
        future = np.zeros((2, *profit.shape))  # E V′ after staying out, and after operating
        for _ in range(400):
            operate = [profit - cost + BETA * future[1] for cost in (ENTRY, 0)]
            future = np.logaddexp(BETA * future[0], operate)
            for axis, rho in enumerate(self.rho, 1):
                moves = special.softmax(
                    -((self.grid - rho * self.grid[:, None]) ** 2) / (2 - 2 * rho**2), 1
                )
                future = np.moveaxis(np.tensordot(moves, future, (1, axis)), 0, axis)
        self.gain = ndimage.spline_filter(BETA * (future[1] - future[0]), mode="nearest")

    def chance(self, z: np.ndarray, was_in: np.ndarray) -> np.ndarray:
        places = (z.T + REACH) / (self.grid[1] - self.grid[0])
        gain = ndimage.map_coordinates(self.gain, places, mode="nearest", prefilter=False)
        return special.expit(CONSTANT + z @ self.slopes - ENTRY * (1 - was_in) + gain)

    def panel(self, rows: int, seed: int, periods: int = 20) -> pd.DataFrame:
        generator, units = np.random.default_rng(seed), rows // periods
        z, was_in, frames = generator.standard_normal((units, len(self.rho))), np.zeros(units), []
        for period in range(-BURN_IN, periods):
            operate = (generator.random(units) < self.chance(z, was_in)).astype(int)
            if period >= 0:
                columns = {
                    "firm": range(units),
                    "year": period,
                    "was_in": was_in,
                    "operate": operate,
                }
                frames.append(
                    pd.DataFrame(columns | dict(zip(self.names, z.T.round(6), strict=True)))
                )
            z = self.rho * z + np.sqrt(1 - self.rho**2) * generator.standard_normal(z.shape)
            was_in = operate
        return pd.concat(frames, ignore_index=True)

    def study(self, path: Path | pd.DataFrame, coding: dict, **changes) -> TableDataModule:
        states = {"was_in": {"rule": "action"}} | {z: coding | {"given": [z]} for z in self.names}
        utility = {"constant": {"actions": [1]}} | {
            f"slope_{z}": {"actions": [1], "times": z} for z in self.names
        }
        utility["entry"] = {"actions": [1], "times": "was_in - 1"}
        settings = {"unit": "firm", "time": "year", "action": "operate", "beta": BETA}
        return TableDataModule(path, **settings | {"states": states, "utility": utility} | changes)


CONTINUOUS = {"continuous": True}


def coverage(path: Path, panels: int, others: int) -> pd.DataFrame:
    market, found = Market(2), []
    methods = {
        "continuous": (CONTINUOUS, "iterated"),
        "continuous, oufxp": (CONTINUOUS, "oufxp"),
        "continuous, ufxp": (CONTINUOUS, "ufxp"),
        "5 bins": ({"quantiles": 5}, "iterated"),
        "10 bins": ({"quantiles": 10}, "iterated"),
    }
    for seed in range(panels):
        market.panel(40_000, seed).to_csv(path, index=False)
        for method, (coding, estimator) in list(methods.items())[: None if seed < others else 1]:
            table = ddc.estimate(market.study(path, coding), estimator=estimator).parameters
            covered = (table["lower"] < market.truth) & (market.truth < table["upper"])
            found.append(
                table.assign(method=method, error=table["estimate"] - market.truth, covered=covered)
            )
    groups = pd.concat(found).groupby(["method", "name"], sort=False)
    errors = groups["std_error"].mean()
    columns = {
        "panels": groups.size(),
        "bias / s.e.": groups["error"].mean() / errors,
        "s.d. / s.e.": groups["error"].std() / errors,
        "coverage": groups["covered"].mean(),
    }
    return pd.DataFrame(columns).round(2).reset_index()


def speed(path: Path) -> pd.DataFrame:
    rows = []
    for drivers, size in [(2, 2000), (2, 40_000), (3, 250_000), (3, 1_000_000)]:
        market = Market(drivers)
        market.panel(size, 0).to_csv(path, index=False)
        began = process_time()
        result = ddc.estimate(market.study(path, CONTINUOUS))
        seconds, memory = process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        errors = (result.parameters["estimate"] - market.truth) / result.parameters["std_error"]
        rows.append(
            (
                drivers,
                size,
                seconds,
                memory / 1e6,
                errors.abs().max(),
                result.diagnostics["grid_shift"],
            )
        )
        del result
    names = [
        "drivers",
        "rows",
        "CPU seconds",
        "peak GB",
        "largest error / s.e.",
        "finer grid / s.e.",
    ]
    return pd.DataFrame(rows[1:], columns=names).round(2)  # the first run pays for the imports


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["coverage", "speed"])
    parser.add_argument("--panels", type=int, default=200)
    parser.add_argument("--others", type=int, default=50, help="panels for the other methods")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.EstimationWarning)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "panel.csv"
        is_speed = arguments.what == "speed"
        print(
            to_markdown(
                speed(path) if is_speed else coverage(path, arguments.panels, arguments.others)
            )
        )


if __name__ == "__main__":
    main()
