"""ddc-lightning beside econirl, on the same rows and the same dense arrays.

    python benchmarks/peers.py --buses rust_bus.csv

econirl is installed into outputs/peers/venv. Each side fits in a process of its own, twice. The
clock runs from the rows to the estimate, and leaves out imports. The second fit shows what is
left once JAX has compiled its code.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import ddc_lightning as ddc
from ddc_lightning.results.tables import to_markdown

PEER = "econirl==0.1.1"
FITS = Path(__file__).with_name("peer_fits.py")
TABLE_IX = np.array([10.075, 2.293])


def arrays(problem: ddc.Problem, features: np.ndarray, action: np.ndarray) -> dict:
    moves = problem.transitions
    always = torch.eye(problem.n_actions).double()[:, None].expand(-1, problem.n_states, -1)
    return {
        "unit": problem.panel.unit,
        "state": problem.panel.state,
        "action": action,
        "transitions": np.stack([moves.policy_matrix(policy).numpy() for policy in always]),
        "features": features,
        "beta": problem.beta,
    }


def buses(path: Path) -> tuple[dict, np.ndarray]:
    problem = ddc.RustBusDataModule(path).problem
    features = np.zeros((90, 2, 2))
    features[:, 1, 0], features[:, 0, 1] = -1, -0.001 * np.arange(90)
    return arrays(problem, features, problem.panel.action), TABLE_IX


def store(scale: int, linear: bool) -> tuple[dict, np.ndarray]:
    """Redraw the store's choices from a known utility. Return its coefficients, or its policy."""
    data = ddc.InventoryDataModule(scale=scale)
    problem, truth = data.problem, data.first_stage.truth
    r, o, i = problem.states.to_numpy(float).T[..., None]
    columns = [data.first_stage.arrays["shortage"][:, None], data.store.shipping]
    columns += [i / i.max()] if linear else [r / r.max(), o / o.max(), i / i.max()]
    features = -np.stack(np.broadcast_arrays(*columns), -1)
    theta = np.array([truth["eta"], truth["kappa"], 3.0])
    cost = features[..., 2] * -theta[2] if linear else np.asarray(truth["holding_cost"])[:, None]
    utilities = features[..., :2] @ theta[:2] - cost
    policy = ddc.solve_bellman(problem, torch.from_numpy(utilities)).policy.numpy()
    draws = np.random.default_rng(0).random((len(problem.panel.state), 1))
    action = (draws > policy.cumsum(1)[problem.panel.state, :-1]).sum(1)
    return arrays(problem, features, action), theta if linear else policy


def error(found: np.ndarray, truth: np.ndarray, states: np.ndarray) -> str:
    if truth.ndim == 1:
        return f"{np.abs(found / truth - 1).max():.2%}"
    return f"{np.abs(found - truth)[states].mean():.4f}"


def peer_python(folder: Path) -> Path:
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "-q", PEER], check=True)
    return python


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=Path, help="rust_bus.csv; without it they are left out")
    parser.add_argument("--venv", type=Path, default=Path("outputs/peers/venv"))
    parser.add_argument("--only", default="", help="a part of the tasks' names")
    options = parser.parse_args()
    tasks = {
        "buses, maximum likelihood": ("likelihood", lambda: buses(options.buses)),
        "linear, 540 states, OUFXP": ("oufxp", lambda: store(1, True)),
        "linear, 540 states, our default": ("default", lambda: store(1, True)),
        "linear, 5,400 states, OUFXP": ("oufxp", lambda: store(10, True)),
        "linear, 5,400 states, our default": ("default", lambda: store(10, True)),
        "network, 540 states, one UFXP start": ("network", lambda: store(1, False)),
    }
    sides, rows = {"ours": sys.executable, "econirl": peer_python(options.venv)}, []
    for name, (method, build) in tasks.items():
        if options.only not in name or (method == "likelihood" and not options.buses):
            continue
        task, truth = build()
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := Path(folder, "task.npz"), **task)
            for side, python in sides.items():
                if side != "ours" and method == "default":
                    continue
                command = [python, FITS, side, method, path]
                printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
                seconds, found = json.loads(printed.splitlines()[-1])
                rows.append([name, side, *seconds, error(np.array(found), truth, task["state"])])
    table = pd.DataFrame(rows, columns=["task", "library", "first fit, s", "second, s", "error"])
    print(to_markdown(table.round(2)))
    print("The error is the worst coefficient's, or a network's mean in the choice probabilities.")
