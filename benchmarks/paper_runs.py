"""One cell of the paper's grid, measured with the settings of `experiment=paper_*`."""

import warnings
from dataclasses import asdict, astuple, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import hydra
import torch
from omegaconf import OmegaConf

from ddc_lightning import Architecture, InventoryDataModule, estimate
from ddc_lightning.cli.configs import CONF
from ddc_lightning.errors import EstimationWarning
from ddc_lightning.optimizers.base import Status

DEFAULTS = "defaults"  # in place of an estimator: this package's own settings, not the paper's
Record = dict[str, Any]


@dataclass(frozen=True)
class Run:
    states: int
    optimizer: str
    model: str
    activation: str
    estimator: str
    starts: int
    time_limit: int
    seed: int = 0

    @property
    def name(self) -> str:
        return "-".join(map(str, astuple(self)))

    def settings(self) -> Any:
        overrides = [f"{key}={getattr(self, key)}" for key in ("optimizer", "model", "activation")]
        overrides.append(f"optimizer.time_limit={self.time_limit}")
        if self.estimator == DEFAULTS:
            overrides.append(f"data=inventory_{self.states}")
        else:
            overrides += [f"experiment=paper_{self.states}", f"estimator={self.estimator}"]
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            return OmegaConf.to_container(hydra.compose("train", overrides))


@cache
def _warmed_up(optimizer: str) -> None:
    """Pay for imports before any clock runs."""
    data = InventoryDataModule(observations=20_000, ccp="paper")
    estimate(data, None, "ufxp", {"name": optimizer, "max_iterations": 1}, starts=1, errors="none")


def measure(run: Run, cache_dir: Path) -> Record:
    """Only the first stage is cached, so that every run pays for its own fixed points."""
    warnings.simplefilter("ignore", EstimationWarning)
    _warmed_up(run.optimizer)
    settings = run.settings()
    del settings["data"]["_target_"]
    data = InventoryDataModule(**settings["data"], cache_dir=cache_dir)
    architecture = Architecture(**settings["model"], activation=run.activation)
    result = estimate(
        data,
        architecture,
        settings["estimator"],
        settings["optimizer"],
        starts=run.starts,
        seed=run.seed,
        ensemble=settings["ensemble"],
        transition_error=settings["transition_error"],
        errors="none",
    )
    last = result.stage_starts[result.stages.query("kept")["stage"].iloc[-1]]
    (function,) = result.layout.functions
    truth = torch.as_tensor(result.truth[function.name])

    def holding_costs(cells: torch.Tensor) -> torch.Tensor:
        return cells[..., function.cells][..., function.row_of_state]

    def r2(costs: torch.Tensor) -> float:
        return float(1 - (costs - truth).square().mean() / truth.var(correction=0))

    costs = holding_costs(data.build_utility(data.first_stage, architecture).cells(last.theta))
    errors = (costs - truth).abs().mean(1)
    timed_out = {
        int(number)
        for starts in result.stage_starts.values()
        for number in starts.numbers[starts.status == Status.time_out]
    }
    return asdict(run) | {
        "shared_seconds": result.timings["duals"],
        "start_seconds": result.timings["optimization"] / run.starts,
        **result.fixed_points,
        "converged": int(last.converged.sum()),
        "timed_out": len(timed_out),
        "infeasible": int((last.status == Status.infeasible).sum()),
        "objective": result.objective,
        "errors": errors.tolist(),
        "best_r2": r2(costs[errors.argmin()]),
        "reported_r2": r2(holding_costs(result.cells)),
        "best": costs[errors.argmin()].tolist(),
        "truth": truth.tolist(),
        "shape": data.store.shape,
    }


def closest(records: list[Record]) -> Record:
    """Return the run with the start that is nearest the truth: the paper's way to choose."""
    return min(records, key=lambda record: min(record["errors"]))


def grouped(records: list[Record], *keys: str) -> dict[Any, list[Record]]:
    groups: dict[Any, list[Record]] = {}
    for record in records:
        groups.setdefault(tuple(record[key] for key in keys), []).append(record)
    return groups
