"""Our version of Oğuz and Bray's comparison of estimators, with their figures beside ours.

    python benchmarks/paper.py                  a small grid, for two cores
    python benchmarks/paper.py --full --jobs 32 the paper's grid: 100 starts, seven days for each

Each run is saved as it ends. The same command carries on where it stopped.
"""

import argparse
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from itertools import product
from pathlib import Path

from paper_figures import write_figures
from paper_runs import DEFAULTS, Run, measure
from paper_tables import RIVALS, tables

from ddc_lightning.errors import ConvergenceError
from ddc_lightning.estimators.registry import ESTIMATORS
from ddc_lightning.optimizers.registry import OPTIMIZERS
from ddc_lightning.storage.atomic import write_text

MODELS, ACTIVATIONS = ("balanced", "deep", "wide"), ("softplus", "relu")
LARGE_OPTIMIZERS = ("lm", "lbfgs", "trust")
WEEK = 7 * 24 * 3600


def positive(text: str) -> int:
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"{text} is not a whole number above 0")
    return int(text)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--full", action="store_true", help="the paper's grid, unless other options narrow it")
    add("--states", type=int, nargs="+", choices=(540, 5400), default=(540, 5400))
    add("--estimators", nargs="+", choices=[*ESTIMATORS, DEFAULTS], default=[*ESTIMATORS, DEFAULTS])
    add("--optimizers", nargs="+", choices=list(OPTIMIZERS))
    add("--models", nargs="+", choices=MODELS)
    add("--activations", nargs="+", choices=ACTIVATIONS)
    add("--starts", type=positive, help="by default 21, and for nested estimators 6, or 1 at 5400")
    add("--seeds", type=int, nargs="+", default=[0], help="of the starts and of UFXP's weights")
    add("--time-limit", type=positive, help="seconds for each start, by default 30")
    add("--jobs", type=positive, default=2, help="runs at a time, each on one thread")
    add("--output", type=Path, default=Path("outputs/paper"))
    return parser.parse_args()


def plan(options: argparse.Namespace) -> list[Run]:
    runs = []
    limit = options.time_limit or (WEEK if options.full else 30)
    for states in options.states:
        small = states == 540
        networks = product(
            options.models or MODELS[: None if options.full and small else 1],
            options.activations or ACTIVATIONS[: None if options.full and small else 1],
        )
        optimizers = options.optimizers or (OPTIMIZERS if small else LARGE_OPTIMIZERS)
        for network, optimizer, estimator in product(networks, optimizers, options.estimators):
            # A nested estimator's starts share no work, so a few tell the time of 21.
            few = (6 if small else 1) if estimator in RIVALS else 21
            starts = options.starts or (100 if options.full else few)
            if estimator in (DEFAULTS, "iterated"):  # ours, so not part of the paper's grid
                valid = ("lm",)
            else:
                valid = ESTIMATORS[estimator].optimizers or OPTIMIZERS
            if optimizer in valid:
                cell = (states, optimizer, *network, estimator, starts, limit)
                runs += [Run(*cell, seed) for seed in options.seeds]
    return runs


def main() -> None:
    options = parse()
    folder = options.output
    files = {run: folder / "runs" / f"{run.name}.json" for run in plan(options)}
    if not files:
        raise SystemExit("None of these estimators runs with these optimizers.")

    def report() -> str:
        records = [json.loads(file.read_text()) for file in files.values() if file.exists()]
        if not records:
            raise SystemExit("No run has finished.")
        text = tables(records)
        write_text(folder / "results.md", text)
        write_figures(records, folder)
        return text

    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        pending = {
            pool.submit(measure, run, folder / "cache"): run
            for run in files
            if not files[run].exists()
        }
        try:
            for number, future in enumerate(as_completed(pending), 1):
                run = pending[future]
                try:
                    write_text(files[run], json.dumps(future.result()))
                except ConvergenceError as error:
                    print(f"{run.name} failed: {error}", flush=True)
                    continue
                print(f"{number} of {len(pending)}: {run.name}", flush=True)
                if number % 5 == 0:
                    report()
        finally:
            pool.shutdown(cancel_futures=True)
    print(f"\n{report()}\nTables and figures are in {folder}")


if __name__ == "__main__":
    main()
