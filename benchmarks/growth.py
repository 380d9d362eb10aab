"""How the time of 100 duals grows with ten times the states, or ten times the inventory levels.

THP_MEM_ALLOC_ENABLE=1 python benchmarks/growth.py
"""

from time import perf_counter

import pandas as pd
import torch

import ddc_lightning as ddc
from ddc_lightning.estimators.projections import random_weights
from ddc_lightning.mdp.solvers import PolicySolver
from ddc_lightning.results.tables import to_markdown

DUALS = 100
FEW = {"demand": 5, "dc_inventory": 1, "dc_demand": 1}
MORE = {"demand": 10, "dc_inventory": 5, "dc_demand": 1}
MOST = {"demand": 10, "dc_inventory": 5, "dc_demand": 9}


def detergent(**bins: int) -> ddc.DetergentDataModule:
    return ddc.DetergentDataModule(bins=bins, true_states=True, cache_dir="outputs/cache")


PAIRS = {
    "store, inventory levels": (ddc.InventoryDataModule(), ddc.InventoryDataModule(scale=10)),
    "detergent, inventory levels": (detergent(inventory=10), detergent()),
    "detergent, other bins": (detergent(**FEW), detergent(**MORE)),
    "detergent, other bins again": (detergent(), detergent(**MOST)),
}


def timed(problem: ddc.Problem) -> list[float]:
    """Return the states, and the best time of as many tries as fit in two seconds."""
    weights = random_weights(problem, "information", DUALS, seed=0)
    sides, times = -problem.beta * weights.pushed(problem.transitions), []
    while sum(times) < 2:
        began = perf_counter()
        PolicySolver(problem.transitions, problem.ccp, problem.beta).dual(sides)
        times.append(perf_counter() - began)
    return [problem.n_states, min(times)]


if __name__ == "__main__":
    rows = []
    for name, pair in PAIRS.items():
        small, large = (timed(data.problem) for data in pair)
        rows.append([name, *small, *large, large[1] / small[1]])
    columns = ["ten times the", "states", "seconds", "then states", "then seconds", "ratio"]
    print(to_markdown(pd.DataFrame(rows, columns=columns).round(3)))
    print(f"{torch.get_num_threads()} threads")
