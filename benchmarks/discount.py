"""Monte Carlo study of the estimated discount factor: do its 95% intervals cover?

    python benchmarks/discount.py [--panels 200]

The model is the tests' machine, whose load moves wear and no payoff.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import pandas as pd

from ddc_lightning import EstimationWarning, estimate
from ddc_lightning.results.tables import to_markdown

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.machines import machine

UNITS, PERIODS = 500, 100
ESTIMATORS = ("ufxp", "oufxp", "iterated")


def trials(beta: float, panels: int) -> pd.DataFrame:
    model, rows = machine(beta), []
    truth = [*model.theta, beta]
    estimate(model.exact, model.utility, estimate_beta=True)  # the imports are not to be timed
    for seed in range(panels):
        problem = model.sample(UNITS, PERIODS, seed)
        for estimator in ESTIMATORS:
            began = time.process_time()
            estimate(problem, model.utility, estimator)
            given = time.process_time()
            result = estimate(problem, model.utility, estimator, estimate_beta=True)
            table = result.parameters
            covered = (table["lower"] <= truth) & (truth <= table["upper"])
            rows.append(
                {
                    "true β": beta,
                    "estimator": estimator,
                    "mean β": table.loc["beta", "estimate"],
                    "mean std. error": table.loc["beta", "std_error"],
                    "β covered": covered["beta"],
                    "θ covered": covered.drop("beta").mean(),
                    "converged": result.converged,
                    "warned": bool(result.warnings),
                    "CPU seconds": time.process_time() - given,
                    "with β given": given - began,
                }
            )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--panels", type=int, default=200)
    panels = parser.parse_args().panels
    warnings.simplefilter("ignore", EstimationWarning)  # the table counts them
    rows = pd.concat([trials(beta, panels) for beta in (0.8, 0.95)])
    groups = rows.groupby(["true β", "estimator"], sort=False)
    table = groups.mean()
    table.insert(1, "std. deviation", groups["mean β"].std())
    print(f"{panels} panels of {UNITS} machines over {PERIODS} periods\n")
    print(to_markdown(table.round(4).reset_index()))


if __name__ == "__main__":
    main()
