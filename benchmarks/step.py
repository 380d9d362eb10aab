"""The parts of a network's step on the 540-state store, beside autograd and a bare matrix product.

OMP_NUM_THREADS=1 python benchmarks/step.py
"""

import time
from collections.abc import Callable

import pandas as pd
import torch

import ddc_lightning as ddc
from ddc_lightning.estimators.base import Model, Search
from ddc_lightning.estimators.descent import Descent
from ddc_lightning.estimators.objective import Objective
from ddc_lightning.estimators.ufxp import UFXP
from ddc_lightning.results.tables import to_markdown
from ddc_lightning.utility.base import Utility

STARTS, STEPS = 21, 10


def seconds(job: Callable[[], object], repeats: int = 3) -> float:
    """Return the least CPU time of a few runs."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        job()
        times.append(time.process_time() - began)
    return min(times)


if __name__ == "__main__":
    data = ddc.InventoryDataModule()
    utility = data.utility()
    stage = next(UFXP().stages(Model(data.problem, utility, Search(range(STARTS)))))
    theta, numbers, criterion = stage.initial, stage.numbers, stage.criterion
    weights = criterion.gradient(utility.cells(theta), numbers)
    objective, descent = Objective(criterion, utility), Descent(stage)
    descent.step()
    # The plain Gauss–Newton matrix: K = J M′, then K K′.
    matrix = criterion.matrix
    operations = 2 * theta.numel() * len(matrix) * (matrix.shape[1] + utility.n_parameters)
    square = torch.randn(1000, 1000, dtype=torch.float64)
    rate = 2e9 / seconds(lambda: square @ square)
    jobs = {
        "gradient of the cells, autograd": lambda: Utility.pullback(utility, theta)[1](weights),
        "gradient of the cells, ours": lambda: utility.pullback(theta)[1](weights),
        "Hessian of the cells, autograd": lambda: Utility.bending(utility, theta, weights),
        "Hessian of the cells, ours": lambda: utility.bending(theta, weights),
        "Gauss–Newton matrix, plain": lambda: criterion.curvature(
            theta, numbers, utility.derivatives(theta), False
        ),
        "Gauss–Newton matrix, ours": lambda: objective.curvature(theta, numbers),
    }
    times = {name: seconds(job) for name, job in jobs.items()}
    times["a whole step of lm"] = step = seconds(descent.step, STEPS)
    table = pd.Series(times, name="CPU ms a start").mul(1e3 / STARTS).round(2)
    print(to_markdown(table.rename_axis("part").reset_index()))
    print(f"A matrix product runs at {rate / 1e9:.1f} GFLOP/s, in double precision.")
    print(f"The plain matrix's products at that rate are {operations / rate / step:.0%} of a step.")
