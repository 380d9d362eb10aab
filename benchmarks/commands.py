"""Whole commands, beside the same ones at an earlier commit, with empty caches.

    python benchmarks/commands.py --against 0fb0fcb --buses rust_bus.csv

Each time runs from starting Python to the written report. The two versions take turns.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import pandas as pd

from ddc_lightning.results.tables import to_markdown

ROOT = Path(__file__).resolve().parents[1]


def measure(source: Path, overrides: list[str], copies: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(copy)) for copy in range(copies)]
        began = perf_counter()
        runs = [
            subprocess.Popen(
                [sys.executable, "train.py", *overrides, f"hydra.run.dir={x}", f"cache_dir={x}.c"],
                cwd=source,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            for x in folders
        ]
        ends = [os.wait4(run.pid, 0) for run in runs]
        seconds = perf_counter() - began
        if any(status for _, status, _ in ends):
            raise SystemExit(f"train.py {' '.join(overrides)} failed in {source}.")
        record = json.loads((folders[0] / "results.json").read_text())
    recovery = record["diagnostics"].get("recovery", {}).get("holding_cost", {})
    return {
        "seconds": seconds,
        "peak GB": ends[0][2].ru_maxrss / 1e6,
        "R2": recovery.get("r2_visited"),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="0fb0fcb", help="the commit to compare with")
    parser.add_argument("--buses", type=Path, help="rust_bus.csv; without it they are left out")
    parser.add_argument("--only", nargs="+", help="the names of some of the commands")
    options = parser.parse_args()
    commands = {
        "default": ([], 1),
        "two_at_once": ([], 2),
        "ignore": (["transition_error=ignore"], 1),
        "5400": (["data=inventory_5400"], 1),
        "detergent": (["experiment=detergent"], 1),
        "detergent_ignore": (["experiment=detergent", "transition_error=ignore"], 1),
    }
    if options.buses:
        commands["buses"] = (["experiment=rust_bus", f"data.path={options.buses.resolve()}"], 1)
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", options.against], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", earlier], check=True)
        for name in options.only or commands:
            versions = {"now": ROOT} | ({} if "ignore" in name else {options.against: earlier})
            for version, source in versions.items():
                rows.append({"command": name, "version": version})
                rows[-1] |= measure(Path(source), *commands[name])
                print(rows[-1], file=sys.stderr, flush=True)
    print(to_markdown(pd.DataFrame(rows).round(3)))
