"""Our UFXP path against the plain recipe, in one run, with m = 100.

python benchmarks/speed.py --scale 1

The plain recipe solves the same duals by successive approximation on a dense matrix, and then
runs autograd L-BFGS on an ordinary torch network, one start at a time, from the same initial
values and on the same objective. It is timed twice: with each start stopped once it is as low as
our median start, and once it is as low as our best. A start that never gets there stops when it
makes no more progress, or at the iteration limit.
"""

import argparse
import resource
import warnings
from itertools import pairwise
from time import perf_counter

import pandas as pd
import torch
from torch import Tensor, nn

import ddc_lightning as ddc
import ddc_lightning.training.module  # so that no import is timed
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.projections import random_weights
from ddc_lightning.results.tables import to_markdown

MOMENTS, STARTS, RIDGE = 100, 21, 0.3


def plain_moments(problem: ddc.Problem) -> tuple[Tensor, Tensor]:
    """Return b, and the (m, X · A) weights on the utilities."""
    weights = random_weights(problem, "information", MOMENTS, seed=0)
    z = torch.cat([block for _, block in weights.blocks()], 2)
    w = -problem.beta * problem.transitions.push(z)
    moves = problem.beta * problem.transitions.policy_matrix(problem.ccp).T
    duals, change = w, w
    while (change.norm(dim=0) > 1e-9 * w.norm(dim=0)).any():
        change = moves @ change
        duals = duals + change
    log_ccp = problem.ccp.log()
    offset = log_ccp.flatten() @ z.flatten(0, 1) - (problem.ccp * log_ccp).sum(1) @ duals
    return offset, (problem.ccp[..., None] * duals[:, None] - z).flatten(0, 1).T


def plain_start(data, offset, matrix, theta, target, iterations) -> list[tuple[float, float]]:
    """Return the seconds so far and the objective, every 50 iterations of one start."""
    began = perf_counter()
    r, o, i = torch.tensor(data.problem.states.to_numpy()).double().T
    inputs = torch.stack([r, o, i, r * o, r * i, o * i], 1)
    inputs = (inputs - inputs.mean(0)) / inputs.std(0, correction=0)
    layers = [(nn.Linear(*sizes), nn.Softplus()) for sizes in pairwise([6, 4, 4, 4, 4, 1])]
    network = nn.Sequential(*[part for layer in layers for part in layer][:-1]).double()
    nn.utils.vector_to_parameters(theta[2:].clone(), network.parameters())
    eta, kappa = (value.clone().requires_grad_() for value in theta[:2])
    shortage = torch.tensor(data.first_stage.arrays["shortage"])
    shipping = torch.tensor(data.store.shipping)
    optimizer = torch.optim.LBFGS(
        [eta, kappa, *network.parameters()], max_iter=50, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimizer.zero_grad()
        raw = network(inputs).view(-1, data.store.shape[2])
        cost = (raw - raw[:, :1]).relu().flatten() + eta * shortage
        moments = offset + matrix @ (-cost[:, None] - kappa * shipping).flatten()
        ridge = RIDGE * sum(w.square().sum() for w in network.parameters())
        value = moments.square().sum() + ridge
        value.backward()
        return value.detach()

    value, path = float(loss()), []
    for _ in range(iterations // 50):
        optimizer.step(loss)
        before, value = value, float(loss())
        path.append((perf_counter() - began, value))
        if value <= target or value >= before:
            break
    return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=int, default=1, help="1: 540 states, 10: 5,400")
    parser.add_argument("--plain-starts", type=int, default=STARTS, help="0 skips the plain recipe")
    parser.add_argument("--plain-iterations", type=int, default=5000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddc.EstimationWarning)
    data = ddc.InventoryDataModule(scale=arguments.scale, kernel_error=False)
    utility = data.utility(ddc.Architecture(ridge=RIDGE))
    result = ddc.estimate(data.problem, utility, "ufxp", moments=MOMENTS, errors="none")
    ours = result.stage_starts["ufxp"].objective
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    rows = [("ours", result.timings["duals"], result.timings["optimization"], ours.tolist())]
    began = perf_counter()
    ddc.estimate(data.problem, data.utility(ddc.Architecture(form="linear")), "oufxp")
    print(f"Linear oufxp, with errors: {perf_counter() - began:.2f} s. Peak so far: {peak:.2f} GB.")
    if arguments.plain_starts:
        began = perf_counter()
        offset, matrix = plain_moments(data.problem)
        duals, best = perf_counter() - began, float(ours.min())
        limit, count = arguments.plain_iterations, arguments.plain_starts
        paths = [
            plain_start(data, offset, matrix, draw_start(utility, 0, k), best, limit)
            for k in range(count)
        ]
        scaled = "" if count == STARTS else f", scaled from {count} starts"
        for name, target in (("median", float(ours.median())), ("best", best)):
            ends = [next((p for p in path if p[1] <= target), path[-1]) for path in paths]
            seconds, values = zip(*ends, strict=True)
            rows.append(
                (f"plain, to our {name}{scaled}", duals, sum(seconds) * STARTS / count, values)
            )
    table = pd.DataFrame(rows, columns=["path", "duals, s", "21 starts, s", "values"])
    table["total, s"] = table["duals, s"] + table["21 starts, s"]
    table["times ours"] = table["total, s"] / table["total, s"][0]
    values = table.pop("values").map(pd.Series)
    table["best objective"] = [series.min() for series in values]
    table["median objective"] = [series.median() for series in values]
    print(to_markdown(table.round(2)))
