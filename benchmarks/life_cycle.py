"""Two large models that end.

python benchmarks/life_cycle.py career
python benchmarks/life_cycle.py fleet --data ../shared/data/fleet_wide.csv

The career model has the size of Keane and Wolpin's: five actions and 40 periods. Beside it runs the
usual recipe, backward induction in NumPy inside SciPy's BFGS, from zeros and with numerical
gradients. The recipe also simulates the panel, and the time to list its states is not counted.
"""

import argparse
import resource
import tempfile
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd
from scipy import optimize

import ddc_lightning as ddc
import ddc_lightning.training.module  # so that no import is timed
from ddc_lightning.data.table.module import TableDataModule

BETA, PERIODS, MOST_SCHOOL = 0.95, 40, 6
COUNTERS = ["office", "trade", "army", "school"]  # years spent in each; "home" counts nothing
JOBS = COUNTERS[:3]
TERMS = {  # the action, what the coefficient multiplies, and its true value
    "office_pay": ("office", "1", -1.2),
    "trade_pay": ("trade", "1", -0.5),
    "army_pay": ("army", "1", -0.6),
    "school_cost": ("school", "1", -0.8),
    "home_age": ("home", "age / 10", 0.2),
    **{f"{job}_years": (job, f"{job} / 10", 0.9) for job in JOBS},
    **{f"{job}_years2": (job, f"({job} / 10) ** 2", -0.2) for job in JOBS},
    **{
        f"{job}_school": (job, "school / 10", x) for job, x in zip(JOBS, (2, 0.6, 0.9), strict=True)
    },
    "trade_in_office": ("office", "trade / 10", 0.2),
}


class Recipe:
    """Holds each period's states, their features, and where each action leads."""

    def __init__(self) -> None:
        self.actions = [*COUNTERS, "home"]
        steps = np.append(PERIODS ** np.arange(4), 0)
        codes, self.states, self.features, self.following = np.zeros(1, int), [], [], []
        for age in range(PERIODS):
            states = pd.DataFrame(codes[:, None] // steps[:4] % PERIODS, columns=COUNTERS).assign(
                age=age
            )
            columns = [states.eval(f"{times} + 0 * age") for _, times, _ in TERMS.values()]
            reached = codes[:, None] + steps
            reached[:, 3] = np.where(states["school"] < MOST_SCHOOL, reached[:, 3], codes)
            codes, following = np.unique(reached, return_inverse=True)
            self.states.append(states)
            self.features.append(np.array(columns, float))
            self.following.append(following.T.copy())
        self.acts = np.array(
            [[action == each for each, _, _ in TERMS.values()] for action in self.actions]
        )
        self.closed = [(states["school"] == MOST_SCHOOL).to_numpy() for states in self.states]

    def solve(self, theta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each period's (actions, states) choice values, and its values."""
        solved: list[tuple[np.ndarray, np.ndarray]] = []
        for age in reversed(range(PERIODS)):
            choices = (self.acts * theta) @ self.features[age]
            if solved:
                choices += BETA * solved[-1][1][self.following[age]]
            choices[3, self.closed[age]] = -np.inf
            best = choices.max(0)
            solved.append((choices, best + np.log(np.exp(choices - best).sum(0))))
        return solved[::-1]

    def simulate(self, people: int) -> pd.DataFrame:
        generator, state, frames = np.random.default_rng(0), np.zeros(people, int), []
        truth = np.array([value for _, _, value in TERMS.values()])
        for age, (choices, _) in enumerate(self.solve(truth)):
            action = (choices[:, state] + generator.gumbel(size=(5, people))).argmax(0)
            columns = {"person": range(people), "state": state, "code": action}
            frames.append(
                self.states[age].iloc[state].assign(**columns, job=np.take(self.actions, action))
            )
            state = self.following[age][action, state]
        return pd.concat(frames, ignore_index=True)

    def estimate(self, panel: pd.DataFrame) -> tuple[optimize.OptimizeResult, list]:
        """Return the optimizer's result, and the CPU seconds and parameters after each step."""
        seen = [
            (rows["code"].to_numpy(), rows["state"].to_numpy()) for _, rows in panel.groupby("age")
        ]

        def objective(theta: np.ndarray) -> float:
            periods = zip(self.solve(theta), seen, strict=True)
            return sum(
                (v[state] - c[action, state]).sum() for (c, v), (action, state) in periods
            ) / len(panel)

        began, path = process_time(), []
        found = optimize.minimize(
            objective,
            np.zeros(len(TERMS)),
            method="BFGS",
            callback=lambda theta: path.append((process_time() - began, theta)),
            options={"gtol": 1e-6},
        )
        return found, path


def career_study(path: Path) -> TableDataModule:
    states = {"age": {"rule": "age + 1"}}
    for name in COUNTERS:
        most = MOST_SCHOOL if name == "school" else PERIODS - 1
        states[name] = {"rule": f"{name} + (action == '{name}')", "levels": f"0..{most}"}
    return TableDataModule(
        path,
        unit="person",
        time="age",
        action="job",
        states=states,
        available={"school": f"school < {MOST_SCHOOL}"},
        ends=f"age == {PERIODS - 1}",
        utility={name: {"actions": [action], "times": x} for name, (action, x, _) in TERMS.items()},
        beta=BETA,
        max_states=1_000_000,
    )


def fleet_study(path: Path) -> TableDataModule:
    origin = "where(action == 1, mileage, 0)"
    reaches = f"where(next < {origin}, 0, exp(-usage * (next - {origin})))"
    chance = f"{reaches} * where(next == 25, 1, 1 - exp(-0.125 * usage))"
    return TableDataModule(
        path,
        wide=["Y", "Odo"],
        time="month",
        action="Y",
        states={
            "age": {"column": "month", "rule": "age + 1"},
            "usage": {"column": "RouteUsage", "rule": "usage", "levels": "0.25..1.25 by 0.01"},
            "branded": {"column": "Branded", "rule": "branded"},
            "mileage": {"column": "Odo", "levels": "0..25 by 0.125", "probability": chance},
        },
        ends="age == 20",
        utility={"run": {"actions": [1], "formula": "mileage + branded"}},
        beta=0.9,
        max_states=1_000_000,
    )


def timed(data: TableDataModule) -> tuple[ddc.Result, float]:
    began = process_time()
    result = ddc.estimate(data)
    seconds, memory = process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(result.parameters.iloc[:, :2], f"log-likelihood {result.log_likelihood:.3f}", sep="\n")
    print(f"{result.problem.n_states:,} states, {seconds:.1f} CPU seconds, {memory / 1e6:.1f} GB")
    return result, seconds


def career(people: int) -> None:
    recipe = Recipe()
    panel = recipe.simulate(people)
    with tempfile.TemporaryDirectory() as folder:
        panel.drop(columns=["state", "code"]).to_csv(Path(folder) / "panel.csv", index=False)
        result, seconds = timed(career_study(Path(folder) / "panel.csv"))
    found, path = recipe.estimate(panel)
    estimate, error = result.parameters[["estimate", "std_error"]].to_numpy().T
    gaps = [(spent, (abs(theta - estimate) / error).max()) for spent, theta in path]
    spent, gap = next((each for each in gaps if each[1] < 0.01), gaps[-1])
    print(f"The recipe came within {gap:.3f} standard errors in {spent:.0f} CPU seconds.")
    print(f"That is {spent / seconds:.1f} times ours. It stopped after {found.nfev:,} solves.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", choices=["career", "fleet"])
    parser.add_argument("--people", type=int, default=2000)
    parser.add_argument("--data", type=Path, default=Path("../shared/data/fleet_wide.csv"))
    arguments = parser.parse_args()
    if arguments.model == "career":
        career(arguments.people)
    else:
        timed(fleet_study(arguments.data))


if __name__ == "__main__":
    main()
