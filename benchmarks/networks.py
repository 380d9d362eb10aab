"""The default network beside a careful user's spline, on seven families of model, from files.

python benchmarks/networks.py --panels 5

The spline's degrees of freedom are chosen by AIC. Errors and coverage are weighted by how often
the data visit each input. Each panel's scores are saved, so a run can be stopped and taken up.
"""

import argparse
import itertools
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from network_families import FAMILIES, Family

import ddc_lightning as ddc
from ddc_lightning.results.tables import to_markdown
from ddc_lightning.storage.atomic import write_text

SIZES = (5_000, 20_000, 200_000)
DEGREES = (3, 4, 5, 7)


def spline_error(family: Family, path: Path, network: ddc.TableDataModule) -> float:
    """Return the mean squared error of the spline with the lowest AIC."""
    fits = []
    for degrees in DEGREES if "{k}" in family.spline else DEGREES[:1]:
        data = ddc.TableDataModule(path, **family.study(degrees))
        data.first_stage = network.first_stage  # the same, so it need not be estimated again
        fits.append(ddc.estimate(data))
    best = min(fits, key=lambda result: result.diagnostics["aic"])
    own = [cell for name, cell in best.layout.scalars.items() if name.startswith("h.")]
    utilities = best.layout.loading[:, own] @ best.cells[own].numpy()
    layout = network.utility().layout
    times = layout.loading[:, layout.functions[0].cells].sum(1).reshape(layout.shape)
    estimate = (utilities.reshape(layout.shape) * times).sum(1) / (times**2).sum(1)
    errors = estimate - family.truth(network.problem.states).to_numpy(float)
    return float(np.average(errors**2, weights=network.problem.counts.sum(1).numpy()))


def score(name: str, rows: int, seed: int, path: Path) -> dict[str, object]:
    family = FAMILIES[name]
    family.panel(rows, seed).to_csv(path, index=False)
    data = ddc.TableDataModule(path, **family.study())
    rival, began = spline_error(family, path, data), time.process_time()
    result = ddc.estimate(data)
    seconds, table = time.process_time() - began, result.functions["h"]
    truth, visits = family.truth(table).astype(float), table["visits"]
    free = visits * (
        table["std_error"] > 0
    )  # a value that is fixed at zero would always be covered
    inside = truth.between(table["simultaneous_lower"], table["simultaneous_upper"])
    return {
        "family": name,
        "rows": rows,
        "seed": seed,
        "network": np.average((table["estimate"] - truth) ** 2, weights=visits),
        "spline": rival,
        "pointwise": np.average(truth.between(table["lower"], table["upper"]), weights=free),
        "simultaneous": float(inside.all()),
        "half_width": np.average((table["upper"] - table["lower"]) / 2, weights=free),
        "nonlinear": float(result.diagnostics["linearity"]["h"]["p_value"] < 0.05),
        "noise": result.diagnostics.get("ensemble_noise"),
        "converged": float(result.converged),
        "seconds": seconds,
    }


def summary(scores: pd.DataFrame) -> pd.DataFrame:
    """A ratio is of the mean squared errors over the panels. Ratios are averaged geometrically."""
    means = scores.groupby(["family", "rows"], sort=False).mean()
    logs = np.log(means["network"] / means["spline"]).unstack(sort=False)
    logs["all sizes"] = logs.mean(axis=1)
    logs.loc["all"] = logs.mean()
    columns = ["pointwise", "simultaneous", "nonlinear", "converged", "noise", "seconds"]
    rest = means[columns].groupby("family").mean()
    rest.loc["all"] = rest.mean()
    return np.exp(logs).join(rest).round(2).rename(columns=str).reset_index()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=5, help="for each family and size")
    parser.add_argument("--first-seed", type=int, default=100, help="0 to 2 chose the defaults")
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=FAMILIES)
    parser.add_argument("--scores", type=Path, default=Path("outputs/networks.csv"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.EstimationWarning)
    done = pd.read_csv(arguments.scores).to_dict("records") if arguments.scores.exists() else []
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.panels)
    with tempfile.TemporaryDirectory() as folder:
        for seed, name, rows in itertools.product(seeds, arguments.families, SIZES):
            if (name, rows, seed) not in {(x["family"], x["rows"], x["seed"]) for x in done}:
                done.append(score(name, rows, seed, Path(folder, "panel.csv")))
                write_text(arguments.scores, pd.DataFrame(done).to_csv(index=False))
    print(to_markdown(summary(pd.DataFrame(done))))
