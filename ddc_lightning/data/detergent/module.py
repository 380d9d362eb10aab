"""The data module of the detergent supply chain."""

import os
from collections.abc import Mapping
from dataclasses import asdict, fields
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ddc_lightning.data.base import FirstStage, PanelDataModule
from ddc_lightning.data.detergent.demand import Notes, dc_demand, store_demand
from ddc_lightning.data.detergent.discretization import Bins, StateSpace
from ddc_lightning.data.detergent.features import Days, usable_days
from ddc_lightning.data.detergent.kernel import Dynamics
from ddc_lightning.data.detergent.market import ChainSize
from ddc_lightning.data.detergent.schema import file_columns, read_panel
from ddc_lightning.data.detergent.simulator import Simulation, simulate
from ddc_lightning.data.files import ReadOptions, write_table
from ddc_lightning.data.files.formats import format_of
from ddc_lightning.data.holding_cost import holding_cost_utility
from ddc_lightning.errors import InputError, require_choice, require_count
from ddc_lightning.first_stage.ccp_network import fit_ccp_network
from ddc_lightning.storage.archive import file_fingerprint
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility

_WORRYING_SHARE = 0.2
_Settings = TypeVar("_Settings", Bins, ChainSize)


class DetergentDataModule(PanelDataModule):
    """Store managers order from a distribution center. A unit is a store–product series.

    Args:
        path: a store–product–day file. Without it, the panel is simulated.
        columns: the file's name for each column that differs from ours.
        read: the fields of `ReadOptions`.
        bins: the fields of `Bins`.
        sales_cap: where sales are winsorized in the demand fit.
        seed: seeds the simulation and the pre-estimation networks.
        simulation: the numbers of stores, products and days to simulate.
        true_states: bin the simulation's true mean demands, and not pre-estimated ones.
        export: a file to which the simulated panel is written.
        **common: the arguments of `PanelDataModule`.

    Examples:
        >>> data = DetergentDataModule(simulation={"stores": 10}, bins={"inventory": 50})
        >>> data.simulated, data.bins.inventory
        (True, 50)
    """

    default_beta = 0.9997

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        columns: Mapping[str, str | None] | None = None,
        read: Mapping[str, Any] | None = None,
        bins: Mapping[str, int] | None = None,
        sales_cap: int = 12,
        seed: int = 0,
        simulation: Mapping[str, int] | None = None,
        true_states: bool = False,
        export: str | os.PathLike[str] | None = None,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        require_count("data.sales_cap", sales_cap)
        require_count("data.seed", seed, minimum=0)
        require_choice("data.true_states", true_states, (False, True))
        self.path = None if path is None else str(path)
        self.simulated = path is None
        self.columns = file_columns(columns)
        self.read = ReadOptions.from_config(read)
        self.bins = _settings(Bins, "data.bins", bins)
        self.size = _settings(ChainSize, "data.simulation", simulation)
        self.sales_cap, self.seed, self.true_states = sales_cap, seed, true_states
        self.export = None if export is None else str(export)
        if not self.simulated and (true_states or export is not None):
            raise InputError(
                "data.true_states and data.export apply to the simulated panel. "
                "Remove them, or remove data.path."
            )
        if self.export is not None:
            format_of(Path(self.export))  # refuses a bad name before the simulation runs

    def simulated_panel(self) -> pd.DataFrame:
        """Return the simulated store–product–day panel, under the configured column names."""
        return self._simulation.panel[list(self.columns)].rename(columns=self.columns)

    def write_simulated_panel(self, path: str | os.PathLike[str]) -> None:
        """Write the simulated panel, in the format that `path` names."""
        write_table(self.simulated_panel(), path)

    @cached_property
    def first_stage(self) -> FirstStage:
        if self.export is not None:
            self.write_simulated_panel(self.export)
        return super().first_stage

    @cached_property
    def _simulation(self) -> Simulation:
        return simulate(self.size, self.beta, self.shocks, self.seed)

    @cached_property
    def days(self) -> Days:
        if self.path is None:
            return usable_days(self._simulation.rows)
        return usable_days(read_panel(self.path, self.columns, self.read))

    @property
    def n_units(self) -> int:
        return len(self.days.units)

    def cache_key(self) -> Any:
        source = (
            [asdict(self.size), self.true_states, "managers with their own model"]
            if self.path is None
            else [file_fingerprint(self.path), Path(self.path).suffix, asdict(self.read)]
        )
        return [source, self.columns, asdict(self.bins), self.sales_cap, self.seed, "with laws"]

    def pre_estimate(self, unit_weights: np.ndarray) -> FirstStage:
        days, weights = self.days, np.asarray(unit_weights, float)
        # Only the run's own first stage draws curves, not each bootstrap sample.
        log_dir = None if "first_stage" in vars(self) else self.log_dir
        training: dict[str, Any] = {"seed": self.seed, "log_dir": log_dir}
        training["progress"] = self.progress
        notes: Notes = {"Panel": "SIMULATED, not the paper's data"} if self.simulated else {}
        notes |= days.notes
        if self.true_states:
            means = days["demand"], days["dc_demand"]
        else:
            row_weights = weights[days["unit"]]
            store, store_notes = store_demand(days, row_weights, self.sales_cap, **training)
            upstream, dc_notes = dc_demand(days, row_weights, **training)
            notes |= store_notes | dc_notes
            means = store, upstream
        space = StateSpace.from_days(days, *means, self.bins)
        dynamics = Dynamics(days, *means, space, weights)
        limit = _fit_limit(days, space)
        problem = dynamics.problem(
            beta=self.beta, shocks=self.shocks, fit_states=(space.states()["i"] <= limit).to_numpy()
        )
        choices = fit_ccp_network(problem.states, problem.counts, **training)
        notes |= {"Choice probability network": str(choices)} | _describe(dynamics, limit)
        return FirstStage(
            problem.replace(ccp=choices.values),
            arrays={"shortage": dynamics.shortage()},
            notes=notes,
            truth=self._truth(dynamics) if self.simulated else {},
            doubts=_doubts(notes),
        )

    def _truth(self, dynamics: Dynamics) -> dict[str, Any]:
        bins = {name: dynamics.codes[name] + 1 for name in "ro"}
        days = self.days.rows[["demand", "congestion"]].assign(**bins)
        return self._simulation.truth(days, dynamics.space.states())

    def build_utility(self, stage: FirstStage, architecture: Architecture) -> Utility:
        states = stage.problem.states
        levels = np.unique(states["i"])
        arriving = np.outer(states["j"] > 0, np.ones(stage.problem.n_actions))
        steps = np.diff(levels, prepend=-1) / (levels[-1] + 1)
        return holding_cost_utility(states, stage.arrays["shortage"], arriving, architecture, steps)


def _settings(kind: type[_Settings], key: str, values: Mapping[str, int] | None) -> _Settings:
    names = [field.name for field in fields(kind)]
    if not isinstance(values, Mapping | None):
        raise InputError(f"{key} must hold settings such as {key}.{names[0]}=4, not {values!r}.")
    for name in values or ():
        require_choice(f"{key} key", name, names)
    return kind(**values or {})


def _doubts(notes: Notes) -> list[str]:
    remedies = {
        "Rows dropped for a missing value": "If a blank means zero, write 0.",
        "Rows dropped for lack of the previous day's sales": "Add rows for the days without sales.",
        "Rows with sales winsorized": "Raise data.sales_cap, or demand is understated.",
    }
    shares = {what: notes.get(what, 0) / notes["Rows in the panel"] for what in remedies}
    return [
        f"{what}: {share:.0%} of the panel. {remedies[what]}"
        for what, share in shares.items()
        if share > _WORRYING_SHARE
    ]


def _fit_limit(days: Days, space: StateSpace) -> int:
    """Return the highest level from which no order can pass the cap, or else the median's level."""
    safe = space.levels[space.levels <= space.cap - space.sizes[-1]]
    median = space.levels[space.code("i", np.median(days["inventory"]))]
    return int(safe.max(initial=median))


def _describe(dynamics: Dynamics, limit: int) -> Notes:
    days, space = dynamics.days, dynamics.space

    def listed(values: np.ndarray) -> str:
        return ", ".join(f"{value:.4g}" for value in values) or "none"

    def odd(column: str) -> int:
        return int((~np.isin(days[column], space.sizes)).sum())

    return {
        "Rows used": len(days.rows),
        "Store–product series": len(days.units),
        "Values of r, o, i, j, k, l": listed(np.array(space.shape)),
        "Order sizes": listed(space.sizes),
        "Rows with the order moved to the nearest size": odd("order"),
        "Rows with the pipeline moved to the nearest size": odd("pipeline"),
        "Inventory cap": space.cap,
        "Rows with the inventory capped": int((days["inventory"] > space.cap).sum()),
        "Highest inventory with weight": limit,
        "Rows near the cap, given no weight": int(
            (space.levels[dynamics.codes["i"]] > limit).sum()
        ),
        **{f"Cuts between the bins of {name}": listed(space.cuts[name]) for name in "rokl"},
        "Rows in each bin of r": ", ".join(
            map(str, np.bincount(dynamics.codes["r"], minlength=space.shape[0]))
        ),
        "Share of orders shipped, by k": listed(dynamics.fill_rates()),
    }
