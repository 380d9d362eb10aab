"""Monte Carlo coverage of the 95% intervals.

python benchmarks/known_kernel.py linear     # a random 60-state model, against maximum likelihood
python benchmarks/known_kernel.py network    # the 540-state store, with everything pre-estimated
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import torch

import ddc_lightning as ddc
from ddc_lightning.results.tables import to_markdown

STATES, ACTIONS, THETA = 60, 3, np.array([0.8, -0.5, 0.3, 0.6])


def linear_study(panels: int) -> pd.DataFrame:
    generator = np.random.default_rng(0)
    kernel = generator.dirichlet(np.full(STATES, 0.2), (ACTIONS, STATES))
    features = generator.normal(size=(STATES, ACTIONS, len(THETA)))
    blank = ddc.Problem(kernel, np.ones((STATES, ACTIONS)), beta=0.95)
    policy = ddc.solve_bellman(blank, torch.from_numpy(features @ THETA)).policy
    utility, rows = ddc.LinearUtility(features), []
    for seed in range(panels):
        days = ddc.simulate_panel(blank.transitions, policy, policy.sum(1), 2000, 100, seed)
        panel = ddc.Panel.from_rows(days["unit"], days["state"], days["action"])
        problem = ddc.Problem(kernel, panel.counts(STATES, ACTIONS), 0.95)
        for name, moments in (("ufxp", 20), ("oufxp", 20), ("iterated", 20), ("nfxp", None)):
            table = ddc.estimate(problem, utility, name, moments=moments, seed=seed).parameters
            errors = table["estimate"] - THETA
            covered = (table["lower"] <= THETA) & (table["upper"] >= THETA)
            rows += [(name, k, errors[k] ** 2, 100 * covered[k]) for k in table.index]
    means = pd.DataFrame(rows, columns=["estimator", "name", "square", "covered"]).pivot_table(
        index="estimator", columns="name", sort=False
    )
    ratios = (means["square"] / means["square"].loc["nfxp"]) ** 0.5
    table = means["covered"].round(1).add_suffix(" covered, %")
    return table.assign(**{"worst RMSE / ML's": ratios.max(axis=1).round(3)}).reset_index()


def network_panel(seed: int, starts: int) -> dict[str, float]:
    result = ddc.estimate(ddc.InventoryDataModule(seed=seed), starts=starts, seed=seed)
    scalars, cost = result.parameters, result.functions["holding_cost"]
    cost = cost[(cost["visits"] > 0) & (cost["i"] > 0)]  # h is zero at i = 0 by construction
    miss = (cost["estimate"] - cost["truth"]).abs()
    covered = (scalars["lower"] <= scalars["truth"]) & (scalars["truth"] <= scalars["upper"])
    return {
        "converged, %": 100 * result.converged,
        "eta covered, %": 100 * covered["eta"],
        "kappa covered, %": 100 * covered["kappa"],
        "h covered, %": 100 * (miss <= 1.96 * cost["std_error"]).mean(),
        "by sampling error alone, %": 100 * (miss <= 1.96 * cost["sampling_error"]).mean(),
        "half-width of the band": 1.96 * cost["std_error"].mean(),
        "R2": result.diagnostics["recovery"]["holding_cost"]["r2"],
    }


def network_study(panels: int, starts: int) -> pd.DataFrame:
    rows = []
    for seed in range(panels):
        rows.append(network_panel(seed, starts))
        means = pd.DataFrame(rows).mean().round(3)
        print(f"after {len(rows)} panels:", *means, flush=True)
    return means.to_frame().T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("utility", choices=["linear", "network"])
    parser.add_argument("--panels", type=int, default=300)
    parser.add_argument("--starts", type=int, default=21)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.EstimationWarning)
    if arguments.utility == "linear":
        print(to_markdown(linear_study(arguments.panels)))
    else:
        print(to_markdown(network_study(arguments.panels, arguments.starts)))
