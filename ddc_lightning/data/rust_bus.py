"""Rust's (1987) bus engine replacement data, with the conventions of his Table IX."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from ddc_lightning.data.base import FirstStage, PanelDataModule
from ddc_lightning.data.files import Kind, ReadOptions, read_table
from ddc_lightning.errors import InputError, require_choice, require_count
from ddc_lightning.first_stage.ccp_network import network_ccp
from ddc_lightning.first_stage.smoothing import cross_validated_ccp
from ddc_lightning.mdp.laws import Shares
from ddc_lightning.mdp.panel import Panel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.transitions import SparseTransitions
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.linear import LinearUtility
from ddc_lightning.utility.network import NetworkUtility

_TOP_MILEAGE = 450_000
_COLUMNS: dict[str, Kind] = {
    "bus": "label",
    "group": "label",
    "month": "time",
    "mileage": "number",
    "replaced": "flag",
}


class RustBusDataModule(PanelDataModule):
    """Keep or replace an engine, given its mileage.

    Args:
        path: a file with the columns bus, group, month, mileage and replaced.
        groups: the bus groups to use. None takes them all.
        bins: the number of mileage states.
        ccp: "smoothed" (by cross-validation) or "network".
        read: options for reading the file.

    Examples:
        >>> months = {"month": [1, 2, 3, 4], "mileage": [0, 6000, 9000, 3000]}
        >>> rows = pd.DataFrame(months).assign(bus=1, group=4, replaced=[0, 0, 1, 0])
        >>> rows.to_csv("bus.csv", index=False)
        >>> RustBusDataModule("bus.csv").problem.counts.sum(0).tolist()
        [2.0, 1.0]
    """

    default_beta = 0.9999

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        groups: Sequence[int | str] | int | str | None = (4,),
        bins: int = 90,
        ccp: str = "smoothed",
        read: Mapping[str, Any] | None = None,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        if path is None:
            raise InputError(
                f"The bus data need data.path=FILE, with the columns {', '.join(_COLUMNS)}."
            )
        require_count("data.bins", bins, minimum=2)
        require_choice("data.ccp", ccp, ("smoothed", "network"))
        self._path, self._options = path, ReadOptions.from_config(read)
        self._groups = [groups] if isinstance(groups, int | np.integer | str) else groups
        self._bins, self._ccp = bins, ccp

    @cached_property
    def _months(self) -> tuple[pd.DataFrame, dict[str, int]]:
        """Return the months that follow another of the same bus, and counts of the rest."""
        rows = read_table(self._path, _COLUMNS, self._options)
        incomplete = rows.isna().any(axis=1)
        rows = rows[~incomplete]
        if self._groups is not None:
            for group in self._groups:
                require_choice("bus group", str(group), sorted(rows["group"].unique()))
            rows = rows[rows["group"].isin([str(group) for group in self._groups])]
        self._reject(rows, rows.duplicated(["bus", "month"], keep=False), "repeat a bus and month")
        self._reject(rows, rows["mileage"] < 0, "have a negative mileage")
        if pd.api.types.is_datetime64_any_dtype(rows["month"]):
            rows = rows.assign(month=rows["month"].dt.year * 12 + rows["month"].dt.month)
        rows = rows.sort_values(["bus", "month"])
        state = np.ceil(rows["mileage"] / (_TOP_MILEAGE / self._bins)) - 1
        rows["state"] = state.clip(0, self._bins - 1).astype(int)
        before = rows.groupby("bus").shift()
        # Rust counts the first bin of a new engine as a step.
        rows["step"] = rows["state"] - before["state"].where(before["replaced"] != 1, -1)
        follows = rows["month"] - before["month"] == 1
        self._reject(rows, follows & (rows["step"] < 0), "lose mileage with no replacement")
        if not follows.any():
            raise InputError(f"{self._path} has no bus with two months in a row in these groups.")
        notes = {
            "rows dropped for missing values": int(incomplete.sum()),
            "first months and months after a gap, left out": int((~follows).sum()),
        }
        return rows[follows], notes

    def _reject(self, rows: pd.DataFrame, faulty: pd.Series, fault: str) -> None:
        if faulty.any():
            lines = ", ".join(map(str, rows.index[faulty][:5]))
            raise InputError(f"In {self._path}, rows {lines} {fault}. Correct or delete them.")

    @property
    def n_units(self) -> int:
        return self._months[0]["bus"].nunique()

    def pre_estimate(self, unit_weights: np.ndarray) -> FirstStage:
        rows, notes = self._months
        panel = Panel.from_rows(rows["bus"], rows["state"], rows["replaced"].astype(int))
        panel = panel.reweighted(unit_weights)
        moves = np.bincount(rows["step"].astype(int), unit_weights[panel.unit])
        steps = moves / moves.sum()
        counts = panel.counts(self._bins, 2)
        states = pd.DataFrame({"x": range(self._bins)})
        # For each state, action and step that occurs: where it leads.
        state, action, step = np.nonzero(np.broadcast_to(moves, (self._bins, 2, len(moves))))
        target = np.minimum(state * (1 - action) + step, self._bins - 1)
        entries = sparse.csr_array(
            (steps[step], (2 * state + action, target)), (2 * self._bins, self._bins)
        )
        kernel = SparseTransitions([entries[::2], entries[1::2]])
        places = (kernel.entry(state, action, target), step)
        loading = sparse.csr_array((np.ones(len(step)), places), (entries.nnz, len(moves)))
        if self._ccp == "network":
            ccp: Any = network_ccp(
                states, torch.from_numpy(counts), log_dir=self.log_dir, progress=self.progress
            )
        else:
            ccp = cross_validated_ccp(counts[None])[0][0]
        problem = Problem(
            kernel,
            counts,
            self.beta,
            ccp,
            shocks=self.shocks,
            panel=panel,
            states=states,
            actions=["keep", "replace"],
            laws=[Shares.of("x", moves, loading)],
        )
        increments = ", ".join(f"{share:.4f}" for share in steps)
        return FirstStage(problem, notes={**notes, "shares of increments 0, 1, …": increments})

    def build_utility(self, stage: FirstStage, architecture: Architecture) -> Utility:
        features = np.zeros((self._bins, 2, 2))
        features[:, 1, 0] = -1
        features[:, 0, 1] = -0.001 * np.arange(self._bins)
        if architecture.form == "linear":
            return LinearUtility(features, ["RC", "theta11"])
        return LinearUtility(features[..., :1], ["RC"]) + NetworkUtility(
            "maintenance_cost",
            stage.problem.states,
            [-1, 0],
            architecture,
            nonnegative=True,
            zero_at={"x": 0},
            monotone={"x": "increasing"} if architecture.form == "monotone" else None,
        )
