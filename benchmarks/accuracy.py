"""How well default settings recover the simulated store, over data seeds.

python benchmarks/accuracy.py --scale 1 --seeds 10
"""

import argparse

import pandas as pd

import ddc_lightning as ddc
from ddc_lightning.estimators.starts import pointwise_median
from ddc_lightning.inference.recovery import recovery
from ddc_lightning.results.tables import to_markdown


def score(scale: int, seed: int) -> dict[str, float]:
    data = ddc.InventoryDataModule(scale=scale, seed=seed)
    utility = data.utility()
    result = ddc.estimate(data, utility)
    # The first stage of the default estimator is all of estimator=ufxp.
    first = result.stage_starts["ufxp"]
    plain = pointwise_median(utility.cells(first.theta[first.members("better_half")]))
    errors = 100 * (result.parameters["estimate"] / result.parameters["truth"] - 1)
    return {
        "seed": seed,
        "converged": result.converged,
        "R2, ufxp": recovery(data.problem, utility.layout, plain, result.truth)["holding_cost"][
            "r2"
        ],
        "R2, iterated": result.diagnostics["recovery"]["holding_cost"]["r2"],
        "eta error, %": errors["eta"],
        "kappa error, %": errors["kappa"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=int, default=1, help="1: 540 states, 10: 5,400")
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    table = pd.DataFrame([score(arguments.scale, seed) for seed in range(arguments.seeds)])
    print(to_markdown(table.round(4)))
    print(to_markdown(table.iloc[:, 2:].agg(["median", "min", "max"]).round(4).reset_index()))
