"""One job against a sweep of twelve, each as a whole command with an empty cache.

python benchmarks/sweep.py [key=value ...]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import pandas as pd

from ddc_lightning.results.tables import to_markdown

TRAIN = Path(__file__).resolve().parents[1] / "train.py"
SWEEP = ["-m", "model=wide,balanced,deep", "activation=relu,softplus", "optimizer=lm,lbfgs"]
COMMANDS = {
    "one job": [],
    "sweep, in turn": SWEEP,
    "sweep, hydra/launcher=local": [*SWEEP, "hydra/launcher=local"],
}


def measure(name: str, settings: list[str]) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as scratch:
        began = perf_counter()
        command = [sys.executable, str(TRAIN), *COMMANDS[name], *settings]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
        seconds = perf_counter() - began
        if done.returncode not in (0, 3):  # 3: some job did not converge, which the table shows
            sys.exit(done.stdout + done.stderr)
        records = [json.loads(path.read_text()) for path in Path(scratch).rglob("results.json")]
    return {
        "command": name,
        "jobs": len(records),
        "converged": sum(record["converged"] for record in records),
        "solved the UFXP duals": sum(not record["duals_from_cache"] for record in records),
        "seconds": round(seconds, 1),
        "seconds a job": round(seconds / len(records), 1),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", help="added to every command")
    settings = parser.parse_args().settings
    print(to_markdown(pd.DataFrame([measure(name, settings) for name in COMMANDS])))
