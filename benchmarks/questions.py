"""How often the 95% intervals of elasticities and ratios hold the truth, over simulated panels.

    python -m benchmarks.questions [--panels 300]

Each panel is written to a file and fitted as a study. The true elasticities are finite differences
of a plain dense solution, at the panel's own states.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ddc_lightning import EstimationWarning, estimate
from ddc_lightning.results.tables import to_markdown
from examples.ovens import TRUTH, Ovens, study, visits

DESIGNS = {
    "3,000 rows": (TRUTH, 150),
    "600 rows": (TRUTH, 30),
    "3,000 rows, weak price effect": (TRUTH | {"bricks": 0.06}, 150),
}


def score(model: Ovens, panel: pd.DataFrame, file: Path) -> list[dict]:
    panel.to_csv(file, index=False)
    result = estimate(study(file))
    ratio = result.derived("wear / bricks").iloc[0]
    reach = result.critical_value * ratio["std_error"]
    plain = {"lower": ratio["estimate"] - reach, "upper": ratio["estimate"] + reach}
    truth = model.theta["wear"] / model.theta["bricks"]
    found = {"ratio, Fieller": (ratio, truth), "ratio, ± 1.96 errors": (plain, truth)}
    for change in ("passing", "lasting"):
        row = result.elasticities("price", change).loc["reline"]
        found[f"{change} elasticity"] = row, model.elasticities(visits(panel), change)[1]
    return [
        {
            "quantity": name,
            "coverage": row["lower"] <= truth <= row["upper"],
            "endless": np.isinf(row["upper"]),
        }
        for name, (row, truth) in found.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=300)
    panels, began, rows = parser.parse_args().panels, time.process_time(), []
    warnings.simplefilter("ignore", EstimationWarning)
    with tempfile.TemporaryDirectory() as folder:
        for design, (theta, units) in DESIGNS.items():
            model = Ovens(theta)
            for seed in range(panels):
                scores = score(model, model.panel(units, seed=seed), Path(folder) / "panel.csv")
                rows += [{"design": design} | each for each in scores]
    table = pd.DataFrame(rows).groupby(["design", "quantity"], sort=False).mean()
    print(to_markdown(table.round(3).reset_index()))
    print(f"{panels} panels for each design, in {time.process_time() - began:.0f} CPU seconds.")


if __name__ == "__main__":
    main()
