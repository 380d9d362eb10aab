"""The estimators' coverage and efficiency on a random 60-state model with known transitions.

python benchmarks/known_kernel.py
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.EstimationWarning)
    print(to_markdown(linear_study(arguments.panels)))
