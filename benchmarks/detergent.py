"""Time, memory and accuracy on the simulated detergent panel. Peak memory needs Linux.

python benchmarks/detergent.py stages duals starts

stages    simulation, reading, the first stage and 300 duals
duals     the duals beside successive approximation
starts    the paper's recipe: 1,000 UFXP starts, with the trust region, normal weights and no ridge
accuracy  η, κ and h, from the true mean demands and from the raw panel
rows      reading and the first stage at ten times the rows
"""

import argparse
import gc
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import torch

import ddc_lightning as ddc
import ddc_lightning.training.module  # so that no import is timed
from ddc_lightning.data.files import write_table
from ddc_lightning.estimators.projections import random_weights
from ddc_lightning.mdp.solvers import TOLERANCE, PolicySolver
from ddc_lightning.results.tables import to_markdown

PARTS = ("stages", "duals", "starts", "accuracy", "rows")
MOMENTS, PLAIN_COLUMNS = 300, 4
MONOTONE = ddc.Architecture(hidden=(11,), form="monotone")
Rows = list[dict[str, Any]]


@contextmanager
def measured(rows: Rows, stage: str) -> Iterator[dict[str, Any]]:
    """Add a row with the wall time, and the whole process's peak memory during that time."""
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")
    row: dict[str, Any] = {"stage": stage}
    began = perf_counter()
    yield row
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    rows.append(row | {"seconds": perf_counter() - began, "peak GB": int(peak) * 1024 / 1e9})


def right_hand_sides(problem: ddc.Problem, count: int) -> torch.Tensor:
    weights = random_weights(problem, "information", count, seed=0)
    return -problem.beta * weights.pushed(problem.transitions)


def forward(problem: ddc.Problem, duals: torch.Tensor) -> torch.Tensor:
    return problem.beta * problem.transitions.push(problem.ccp[..., None] * duals[:, None])


def solved(problem: ddc.Problem, w: torch.Tensor) -> torch.Tensor:
    return PolicySolver(problem.transitions, problem.ccp, problem.beta).dual(w)


def residual(problem: ddc.Problem, w: torch.Tensor, duals: torch.Tensor) -> str:
    pairs = zip(w.split(32, 1), duals.split(32, 1), strict=True)
    errors = [(b + forward(problem, x) - x).norm(dim=0) / b.norm(dim=0) for b, x in pairs]
    return f"{torch.cat(errors).max():.1e}"


class Study:
    """Each part returns its table. They share one simulation and one first stage."""

    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.folder = options, folder
        self.setup: Rows = []
        self.source = ddc.DetergentDataModule(seed=options.seed, simulation={"days": options.days})
        if options.parts != ["accuracy"]:
            with measured(self.setup, "simulate and write the panel"):
                self.source.write_simulated_panel(folder / "panel.parquet")

    def pre_estimated(self, rows: Rows, name: str, **settings: Any) -> ddc.DetergentDataModule:
        data = ddc.DetergentDataModule(self.folder / name, seed=self.options.seed, **settings)
        with measured(rows, "read, check and derive features") as row:
            row["size"] = f"{len(data.days.rows):,} rows"
        with measured(rows, "networks, bins and kernel") as row:
            row["size"] = f"{data.problem.n_states:,} states"
        return data

    @cached_property
    def data(self) -> ddc.DetergentDataModule:
        return self.pre_estimated(self.setup, "panel.parquet")

    @cached_property
    def timed_duals(self) -> dict[str, Any]:
        problem, rows = self.data.problem, []
        w = right_hand_sides(problem, MOMENTS)
        with measured(rows, f"{MOMENTS} duals"):
            duals = solved(problem, w)
        return rows[0] | {"residual": residual(problem, w, duals)}

    def stages(self) -> Rows:
        duals = {key: value for key, value in self.timed_duals.items() if key != "residual"}
        return [*self.setup, duals]

    def duals(self) -> Rows:
        problem, rows = self.data.problem, [self.timed_duals]
        w = right_hand_sides(problem, PLAIN_COLUMNS)
        with measured(rows, f"successive approximation, scaled from {PLAIN_COLUMNS} duals"):
            duals, change = w, w
            while (change.norm(dim=0) > TOLERANCE * w.norm(dim=0)).any():
                change = forward(problem, change)
                duals = duals + change
        rows[1]["seconds"] *= MOMENTS / PLAIN_COLUMNS
        rows[1]["residual"] = residual(problem, w, duals)
        return rows

    def starts(self) -> Rows:
        data, rows = self.data, []
        with measured(rows, f"ufxp with {self.options.starts:,} starts, duals included") as row:
            result = ddc.estimate(
                data,
                replace(MONOTONE, ridge=0.0),
                {"name": "ufxp", "moments": MOMENTS, "weights": "normal"},
                "trust",
                starts=self.options.starts,
                ensemble="near_best",
                transition_error="ignore",
                errors="none",
            )
            starts = result.stage_starts["ufxp"]
            row["starts alone, s"] = result.timings["optimization"]
            row["converged"] = int(starts.converged.sum())
            row["within 0.5% of the best"] = len(starts.members("near_best"))
            row |= result.parameters["estimate"].to_dict()
        return rows

    def accuracy(self) -> Rows:
        """The simulation only adds the truth to what a user would have from its file."""
        rows, options = [], self.options
        bins = {name: int(count) for name, count in (pair.split("=") for pair in options.bins)}
        for label in options.demands:
            data = ddc.DetergentDataModule(
                seed=options.seed,
                simulation={"days": options.days},
                bins=bins,
                true_states=label == "true",
            )
            problem, truth = data.problem, data.first_stage.truth["holding_cost"]
            for estimator in self.options.estimators:
                result = ddc.estimate(
                    data,
                    MONOTONE,
                    estimator,
                    starts=self.options.accuracy_starts,
                    moments=MOMENTS,
                    errors="none",
                    cache_dir=self.folder,
                )
                (function,) = result.layout.functions
                errors = result.cells[function.cells].numpy()[function.row_of_state] - truth
                row = {"demands": label, "estimator": estimator, **result.parameters["estimate"]}
                for name, counts in (("visited", problem.counts), ("fitted", problem.fit_counts)):
                    seen = counts.any(1).numpy()
                    row[f"R², {name}"] = 1 - np.mean(errors[seen] ** 2) / truth[seen].var()
                seconds = result.timings["duals"] + result.timings["optimization"]
                rows.append(row | {"converged": result.converged, "seconds": seconds})
        return rows

    def rows(self) -> Rows:
        """The larger panel is ten copies of the simulated one, under other store names."""
        panel = self.source.simulated_panel()
        stores = panel["store"].cat
        names = [f"{name}-{copy}" for copy in range(10) for name in stores.categories]
        codes = np.add.outer(np.arange(10) * len(stores.categories), stores.codes.to_numpy())
        larger = pd.concat([panel] * 10, ignore_index=True)
        larger["store"] = pd.Categorical.from_codes(codes.ravel(), names)
        write_table(larger, self.folder / "larger.parquet")
        del larger
        _ = self.data
        rows = self.setup[1:]
        self.pre_estimated(rows, "larger.parquet")
        return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--seed", type=int, default=0, help="of the simulation")
    parser.add_argument("--days", type=int, default=1429)
    parser.add_argument("--starts", type=int, default=1000)
    parser.add_argument("--accuracy-starts", type=int)
    parser.add_argument("--estimators", nargs="+", default=["ufxp", "oufxp", "iterated"])
    parser.add_argument("--demands", nargs="+", default=["true", "pre-estimated"])
    parser.add_argument("--bins", nargs="+", default=[], help="for accuracy, such as demand=3")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.EstimationWarning)
    with tempfile.TemporaryDirectory() as scratch:
        study = Study(arguments, Path(scratch))
        for part in arguments.parts:
            table = pd.DataFrame(getattr(study, part)()).round(3).fillna("")
            print(f"\n{part} (simulated panel, {torch.get_num_threads()} threads)\n")
            print(to_markdown(table), flush=True)
