"""Pre-estimate the simulated store as the paper's appendix does."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from ddc_lightning.data.base import FirstStage, PanelDataModule
from ddc_lightning.data.holding_cost import holding_cost_utility
from ddc_lightning.data.inventory.model import KAPPA, N_CONGESTION, N_DEMAND, Store
from ddc_lightning.errors import InputError, require_choice, require_count
from ddc_lightning.first_stage.ccp_network import network_ccp
from ddc_lightning.first_stage.segments import segments
from ddc_lightning.first_stage.smoothing import cross_validated_ccp, paper_ccp
from ddc_lightning.mdp.laws import Shares, frequencies, poisson_law
from ddc_lightning.mdp.panel import Panel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility


class InventoryDataModule(PanelDataModule):
    """A simulated panel of stores that order 0, 6, 12 or 18 units, times `scale`.

    Args:
        scale: 1 for 540 states, 10 for 5,400.
        observations: the number of store-days.
        units: the number of stores.
        seed: the simulation's seed.
        ccp: "smoothed" (by cross-validation), "paper" (the paper's smoothing) or "network".
        kernel_error: False makes `transition_error="ignore"` the default.

    Examples:
        >>> InventoryDataModule(observations=20_000, units=100).problem.shape
        (540, 4)
    """

    default_beta = 0.9997
    simulated = True

    def __init__(
        self,
        scale: int = 1,
        observations: int = 1_073_679,
        units: int = 2546,
        seed: int = 0,
        ccp: str = "smoothed",
        kernel_error: bool = True,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        for name, value in (("scale", scale), ("observations", observations), ("units", units)):
            require_count(f"data.{name}", value)
        require_count("data.seed", seed, minimum=0)
        require_choice("data.ccp", ccp, ("smoothed", "paper", "network"))
        self.store = Store(scale)
        self._simulation = (min(units, observations), observations, seed)
        self._ccp, self.transition_error = ccp, None if kernel_error else "ignore"

    @property
    def n_units(self) -> int:
        return self._simulation[0]

    def cache_key(self) -> Any:
        return [self.store.scale, self._simulation, self._ccp, "with laws"]

    @cached_property
    def _rows(self) -> pd.DataFrame:
        return self.store.simulate(self.beta, self.shocks, *self._simulation)

    def pre_estimate(self, unit_weights: np.ndarray) -> FirstStage:
        store, rows = self.store, self._rows
        states = store.states
        panel = Panel.from_rows(rows["unit"], rows["state"], rows["action"])
        panel = panel.reweighted(unit_weights)
        weights = unit_weights[panel.unit]
        r, o, i = np.unravel_index(panel.state, store.shape)

        def tally(shape: tuple[int, ...], *codes: Any) -> np.ndarray:
            return np.bincount(np.ravel_multi_index(codes, shape), weights, np.prod(shape)).reshape(
                shape
            )

        days = np.bincount(r, weights, N_DEMAND)
        if not days.all():
            raise InputError("Some demand state never occurs. Raise data.observations.")
        mean_demand = np.bincount(r, weights * rows["demand"]) / days
        by_level = tally((store.shape[2], N_DEMAND, N_DEMAND), i, r, rows["next_r"])
        runs = segments(by_level)
        member = np.eye(runs[-1] + 1)[runs]
        demand_moves = np.tensordot(member.T, by_level, 1)
        congestion_moves = tally((N_CONGESTION, N_CONGESTION), o, rows["next_o"])
        kernel = store.kernel(
            frequencies(demand_moves)[runs], frequencies(congestion_moves), mean_demand
        )
        laws = [
            Shares.of("r", demand_moves, sparse.kron(member, sparse.eye_array(N_DEMAND**2))),
            Shares.of("o", congestion_moves),
            poisson_law(
                "i", mean_demand, days, lambda scale: store.stock_moves(scale * mean_demand)
            ),
        ]
        counts = panel.counts(len(states), len(store.orders))
        ccp, method = self._choice_probabilities(counts)
        problem = Problem(
            kernel,
            counts,
            self.beta,
            ccp,
            shocks=self.shocks,
            panel=panel,
            states=states,
            actions=list(store.orders),
            laws=laws,
        )
        changes = ", ".join(map(str, 1 + np.flatnonzero(np.diff(runs)))) or "none"
        return FirstStage(
            problem,
            arrays={"shortage": store.shortage(mean_demand)},
            notes={
                "choice probabilities": method,
                "stocks at which the moves of r change": changes,
            },
            truth={"eta": store.eta, "kappa": KAPPA, "holding_cost": store.holding_cost()},
        )

    def _choice_probabilities(self, counts: np.ndarray) -> tuple[Any, str]:
        if self._ccp == "network":
            observed = torch.from_numpy(counts)
            fitted = network_ccp(
                self.store.states, observed, log_dir=self.log_dir, progress=self.progress
            )
            return fitted, "softmax network"
        grid = counts.reshape(-1, self.store.shape[2], counts.shape[1])
        if self._ccp == "paper":
            return paper_ccp(grid).reshape(counts.shape), "the paper's kernel smoothing"
        ccp, stiffness = cross_validated_ccp(grid)
        return ccp.reshape(counts.shape), f"cross-validated smoothing, stiffness {stiffness:.3g}"

    def build_utility(self, stage: FirstStage, architecture: Architecture) -> Utility:
        return holding_cost_utility(
            stage.problem.states, stage.arrays["shortage"], self.store.shipping, architecture
        )
