"""Accuracy and coverage of the default network on the simulated store, over data seeds.

python benchmarks/store.py --scale 1 --panels 40

Each panel's scores are saved, so a run can be stopped and taken up.
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd

import ddc_lightning as ddc
from ddc_lightning.results.tables import to_markdown
from ddc_lightning.storage.atomic import write_text


def score(scale: int, seed: int) -> dict[str, float]:
    began = time.process_time()
    result = ddc.estimate(ddc.InventoryDataModule(scale=scale, seed=seed), seed=seed)
    scalars, cost = result.parameters, result.functions["holding_cost"]
    cost = cost[(cost["visits"] > 0) & (cost["i"] > 0)]  # h is zero at i = 0 by construction
    covered = scalars["truth"].between(scalars["lower"], scalars["upper"])
    inside = cost["truth"].between(cost["simultaneous_lower"], cost["simultaneous_upper"])
    return {
        "seed": seed,
        "converged": float(result.converged),
        "R2": result.diagnostics["recovery"]["holding_cost"]["r2"],
        "eta's error": scalars["estimate"]["eta"] - scalars["truth"]["eta"],
        "eta's standard error": scalars["std_error"]["eta"],
        "eta covered": float(covered["eta"]),
        "kappa covered": float(covered["kappa"]),
        "h covered": cost["truth"].between(cost["lower"], cost["upper"]).mean(),
        "h covered everywhere": float(inside.all()),
        "noise": result.diagnostics.get("ensemble_noise"),
        "seconds": time.process_time() - began,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=int, default=1, help="1: 540 states, 10: 5,400")
    parser.add_argument("--panels", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.EstimationWarning)
    path = Path(f"outputs/store_{arguments.scale}.csv")
    done = pd.read_csv(path).to_dict("records") if path.exists() else []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.panels):
        if seed not in {row["seed"] for row in done}:
            done.append(score(arguments.scale, seed))
            write_text(path, pd.DataFrame(done).to_csv(index=False))
    table = pd.DataFrame(done).drop(columns="seed").agg(["mean", "median", "min", "max"])
    print(to_markdown(table.T.round(4).reset_index()))
