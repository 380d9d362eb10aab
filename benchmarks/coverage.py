"""Monte Carlo coverage of the 95% intervals, from a CSV file through a study.

python benchmarks/coverage.py               # three families at three sizes, 300 panels each
python benchmarks/coverage.py --clusters    # ten units that differ, with errors=cluster

Every law of motion but a rule is estimated from the panel. The simulator is plain NumPy, and
shares nothing with the estimator. An interrupted command carries on where it stopped.
"""

import argparse
import json
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import ddc_lightning as ddc
from ddc_lightning.results.tables import to_markdown

BETA, PERIODS = 0.95, 10
COUNTERFACTUAL_PANELS, HORIZON, CHANGE = 100, 5, 0.8


@dataclass
class Family:
    """A true model, and the study that a user would write. Actions are numbered from 0."""

    states: pd.DataFrame
    kernel: np.ndarray  # (X, A, X)
    features: np.ndarray  # (X, A, t)
    theta: np.ndarray
    study: dict

    def policy(self, theta: np.ndarray) -> np.ndarray:
        values = np.zeros(len(self.states))
        for _ in range(150):  # the differences in value settle long before their level
            choices = self.features @ theta + BETA * self.kernel @ values
            values = np.logaddexp.reduce(choices, axis=1)
        return special.softmax(choices, axis=1)

    def chain(self, policy: np.ndarray) -> np.ndarray:
        return np.einsum("xa,xay->xy", policy, self.kernel)

    def simulate(self, policies: np.ndarray, periods: int, generator) -> pd.DataFrame:
        """Draw a unit for each of the (units, X, A) policies, from evenly spread first states."""

        def draw(rows: np.ndarray) -> np.ndarray:
            return (rows.cumsum(1)[:, :-1] < generator.random((len(rows), 1))).sum(1)

        units, parts = np.arange(len(policies)), []
        state = generator.integers(len(self.states), size=len(units))
        for period in range(periods):
            action = draw(policies[units, state])
            parts.append([state, units, np.full_like(units, period), action])
            state = draw(self.kernel[state, action])
        state, unit, period, action = np.concatenate(parts, axis=1)
        return self.states.iloc[state].assign(id=unit, t=period, choice=action)

    def effect(self, rows: pd.DataFrame, policies: list[np.ndarray]) -> float:
        """Return the change in action 1's share, some periods on from the panel's states."""
        visits = rows.groupby(list(self.states)).size()
        start = visits.reindex(self.states.set_index(list(self.states)).index, fill_value=0)
        before, after = (
            start.to_numpy() @ np.linalg.matrix_power(self.chain(policy), HORIZON) @ policy[:, 1]
            for policy in policies
        )
        return (after - before) / len(rows)


def walk(size: int, down: float, up: float) -> np.ndarray:
    moves = down * np.eye(size, k=-1) + up * np.eye(size, k=1)
    return moves + np.diag(1 - moves.sum(1))


def ladder() -> Family:
    """Firms invest to climb a quality ladder. It moves at frequencies, by rung and action."""
    quality = np.arange(8)
    features = np.zeros((8, 2, 2))
    features[..., 0], features[:, 1, 1] = quality[:, None], -1
    utility = {"revenue": {"times": "quality"}, "cost": {"actions": [1], "times": -1}}
    kernel = np.stack([walk(8, 0.15, 0.05), walk(8, 0.15, 0.30)], 1)
    study = {"states": ["quality"], "utility": utility}
    return Family(pd.DataFrame({"quality": quality}), kernel, features, np.array([0.5, 1.5]), study)


def machine() -> Family:
    """A machine wears by increments that depend on a persistent load, until it is replaced."""
    load, wear = np.divmod(np.arange(24), 12)
    kernel = np.zeros((24, 2, 24))
    for state, action, step, later in np.ndindex(24, 2, 3, 2):
        chance = [(0.6, 0.3, 0.1), (0.2, 0.4, 0.4)][load[state]][step]
        target = 12 * later + min(wear[state] * (1 - action) + step, 11)
        kernel[state, action, target] += chance * (0.85 if later == load[state] else 0.15)
    features = np.zeros((24, 2, 2))
    features[:, 0, 0], features[:, 1, 1] = -wear, -1
    increments = {"transition": "increments", "reset": "action == 1", "given": ["load"]}
    study = {
        "states": {"load": {"given": ["load"]}, "wear": increments},
        "utility": {
            "upkeep": {"actions": [0], "times": "-wear"},
            "cost": {"actions": [1], "times": -1},
        },
    }
    states = pd.DataFrame({"load": load, "wear": wear})
    return Family(states, kernel, features, np.array([0.25, 4.0]), study)


def stock() -> Family:
    """A shop orders nothing, a little or a lot. Its stock moves at frequencies, given the price."""
    price, level = np.divmod(np.arange(18), 6)
    kernel, prices = np.zeros((18, 3, 18)), walk(3, 0.2, 0.2)
    for state, action, demand, later in np.ndindex(18, 3, 4, 3):
        target = 6 * later + np.clip(level[state] + 2 * action - demand, 0, 5)
        kernel[state, action, target] += (
            stats.binom.pmf(demand, 3, 0.5) * prices[price[state], later]
        )
    features = np.zeros((18, 3, 3))
    features[..., 0] = -1.0 * (level == 0)[:, None]
    features[..., 1], features[:, 1:, 2] = -np.outer(1 + price, range(3)), -1
    study = {
        "states": {"price": {"given": ["price"]}, "stock": {}},
        "utility": {
            "shortage": {"times": "-(stock == 0)"},
            "spending": {"times": "-(1 + price) * action"},
            "cost": {"actions": [1, 2], "times": -1},
        },
    }
    states = pd.DataFrame({"price": price, "stock": level})
    return Family(states, kernel, features, np.array([3.0, 0.4, 1.0]), study)


FAMILIES = {"ladder": ladder, "machine": machine, "stock": stock}


def estimated(family: Family, rows: pd.DataFrame, **options) -> ddc.Result:
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder, "panel.csv"), index=False)
        data = ddc.TableDataModule(
            path, unit="id", time="t", action="choice", beta=BETA, **family.study
        )
        return ddc.estimate(data, **options)


def scores(family: Family, result: ddc.Result) -> dict:
    table, test = result.parameters, result.diagnostics["overidentification"]
    return {
        "errors": list(table["estimate"] - family.theta),
        "std_errors": list(table["std_error"]),
        "covered": [
            bool(x) for x in (table["lower"] <= family.theta) & (family.theta <= table["upper"])
        ],
        "rejected": test and test["p_value"] < 0.05,
        "converged": result.converged,
    }


def one_panel(family: Family, policies: list[np.ndarray], size: int, seed: int, kind: str) -> dict:
    units = np.broadcast_to(policies[0], (size // PERIODS, *policies[0].shape))
    rows = family.simulate(units, PERIODS, np.random.default_rng([size, seed]))
    result = estimated(family, rows, transition_error=kind)
    found = scores(family, result)
    if seed < COUNTERFACTUAL_PANELS and kind == "joint" and result.converged:
        summary = ddc.counterfactual(
            result, scale={"cost": CHANGE}, horizon=HORIZON, draws=20
        ).summary
        lower, upper = summary.loc["share of 1", ["lower", "upper"]]
        found["counterfactual"] = bool(lower <= family.effect(rows, policies) <= upper)
    return found


def ten_units(family: Family, seed: int) -> dict:
    """Each unit's cost differs a little from the mean, which makes its choices dependent."""
    generator, costs = np.random.default_rng([10, seed]), np.eye(len(family.theta))[-1]
    policies = np.stack(
        [family.policy(family.theta + 0.15 * x * costs) for x in generator.normal(size=10)]
    )
    return scores(
        family, estimated(family, family.simulate(policies, 500, generator), errors="cluster")
    )


def summary(cell: pd.DataFrame) -> pd.Series:
    errors, std_errors, covered = (
        np.array(list(cell[k]), float) for k in ("errors", "std_errors", "covered")
    )
    ratios = np.nanmean(std_errors, 0) / np.sqrt(np.mean(errors**2, 0))
    rates = cell.reindex(columns=["rejected", "counterfactual", "converged"]).astype(float).mean()
    return pd.Series(
        {
            "panels": len(cell),
            "covered, %": ", ".join(f"{x:.1f}" for x in 100 * covered.mean(0)),
            "mean error / RMSE": ", ".join(f"{x:.2f}" for x in ratios),
            **(100 * rates).round(1).add_suffix(", %"),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--rows", nargs="+", type=int, default=[2000, 10_000, 100_000])
    parser.add_argument("--transition-error", nargs="+", default=["joint"])
    parser.add_argument("--panels", type=int, default=300)
    parser.add_argument("--clusters", action="store_true")
    parser.add_argument("--log", type=Path, default=Path("outputs/coverage.jsonl"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ddc.EstimationWarning)
    options.log.parent.mkdir(exist_ok=True)
    options.log.touch()
    done = [json.loads(line) for line in options.log.read_text().splitlines()]
    keys = ["family", "rows", "method", "seed"]
    seen = {tuple(row[key] for key in keys) for row in done}
    cells = [(size, kind) for size in options.rows for kind in options.transition_error]
    for size, kind in [(5000, "10 clusters")] if options.clusters else cells:
        for name in options.families:
            family = FAMILIES[name]()
            changed = family.theta * np.append(np.ones(len(family.theta) - 1), CHANGE)
            policies = [family.policy(theta) for theta in (family.theta, changed)]
            for seed in range(options.panels):
                if (name, size, kind, seed) in seen:
                    continue
                found = (
                    ten_units(family, seed)
                    if options.clusters
                    else one_panel(family, policies, size, seed, kind)
                )
                done.append(dict(zip(keys, (name, size, kind, seed), strict=True)) | found)
                with options.log.open("a") as log:
                    print(json.dumps(done[-1]), file=log)
    table = (
        pd.DataFrame(done)
        .groupby(["method", "family", "rows"])
        .apply(summary, include_groups=False)
    )
    print(to_markdown(table.reset_index()))


if __name__ == "__main__":
    main()
