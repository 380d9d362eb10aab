"""Time and memory from a CSV file to a study's states, beside pandas reading the same file.

python benchmarks/reading.py [ROWS …]
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

PERIODS = 50
STUDY = {
    "unit": "firm",
    "time": "month",
    "action": "choice",
    "states": {"age": None, "price": {"quantiles": 5, "given": []}, "region": {"rule": "region"}},
    "utility": {"gain": {"actions": ["replace"], "formula": "age + price"}},
}


def write_panel(path: Path, size: int) -> None:
    rng = np.random.default_rng(0)
    firm, month = np.divmod(np.arange(size), PERIODS)
    columns = {
        "firm": firm,
        "month": month,
        "region": pa.array(["north", "south", "west"]).take(firm % 3),
        "age": rng.integers(0, 20, size),
        "price": rng.lognormal(2, 0.5, size).round(2),
        "choice": pa.array(["keep", "replace"]).take(rng.integers(0, 2, size)),
    }
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))


def measure(reader: str, path: Path) -> tuple[float, float, float]:
    """Return the CPU and wall seconds after the imports, and the process's peak gigabytes."""
    import pandas as pd

    from ddc_lightning import TableDataModule

    began = time.process_time(), time.perf_counter()
    if reader == "pandas.read_csv":
        pd.read_csv(path)
    else:
        _ = TableDataModule(path, **STUDY).problem
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return time.process_time() - began[0], time.perf_counter() - began[1], peak


def main() -> None:
    print("| rows | step | CPU seconds | wall seconds | peak GB |\n| --- | --- | --- | --- | --- |")
    processes = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with tempfile.TemporaryDirectory() as folder, processes:
        path = Path(folder) / "panel.csv"
        for size in [int(float(text)) for text in sys.argv[1:]] or [10**6, 10**7]:
            processes.apply(write_panel, (path, size))
            for reader in ("pandas.read_csv", "file to states and transitions"):
                cpu, wall, peak = processes.apply(measure, (reader, path))
                print(f"| {size:,} | {reader} | {cpu:.1f} | {wall:.1f} | {peak:.1f} |", flush=True)


if __name__ == "__main__":
    main()
