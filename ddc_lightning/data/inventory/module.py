"""Pre-estimate the simulated store as the paper's appendix does."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from ddc_lightning.data.base import FirstStage, PanelDataModule
from ddc_lightning.data.holding_cost import holding_cost_utility
from ddc_lightning.data.inventory.model import KAPPA, N_CONGESTION, N_DEMAND, Store
from ddc_lightning.errors import InputError, require_choice, require_count
from ddc_lightning.first_stage.ccp_network import network_ccp
from ddc_lightning.first_stage.pilot import pilot_values
from ddc_lightning.first_stage.smoothing import cross_validated_ccp, paper_ccp
from ddc_lightning.mdp.panel import Panel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.linear import NuisanceUtility


class InventoryDataModule(PanelDataModule):
    """A simulated panel of stores that order 0, 6, 12 or 18 units, times `scale`.

    Args:
        scale: 1 for 540 states, 10 for 5,400.
        observations: the number of store-days.
        units: the number of stores.
        seed: the simulation's seed.
        ccp: "smoothed" (by cross-validation), "paper" (the paper's smoothing) or "network".
        kernel_error: let a network's fit allow for sampling error in the moves of r.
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
        self._ccp, self._kernel_error = ccp, kernel_error

    @property
    def n_units(self) -> int:
        return self._simulation[0]

    def cache_key(self) -> Any:
        return [self.store.scale, self._simulation, self._ccp]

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

        def frequencies(shape: tuple[int, ...], *codes: Any) -> np.ndarray:
            entries = np.ravel_multi_index(codes, shape)
            table = np.bincount(entries, weights, np.prod(shape)).reshape(shape)
            table += np.eye(shape[-1]) * (table.sum(-1, keepdims=True) == 0)  # unseen: it stays
            return table / table.sum(-1, keepdims=True)

        days = np.bincount(r, weights, N_DEMAND)
        if not days.all():
            raise InputError("Some demand state never occurs. Raise data.observations.")
        mean_demand = np.bincount(r, weights * rows["demand"]) / days
        demand_moves = frequencies((2, N_DEMAND, N_DEMAND), store.high_stock[i], r, rows["next_r"])
        kernel = store.kernel(
            demand_moves,
            frequencies((N_CONGESTION, N_CONGESTION), o, rows["next_o"]),
            mean_demand,
        )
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
        )
        shortage = store.shortage(mean_demand)
        errors = self._demand_move_errors(problem, demand_moves, shortage)
        return FirstStage(
            problem,
            arrays={"shortage": shortage, "demand_move_errors": errors},
            notes={"choice probabilities": method},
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

    def _demand_move_errors(
        self, problem: Problem, demand_moves: np.ndarray, shortage: np.ndarray
    ) -> np.ndarray:
        """Return (X, 12) standard errors of the continuation value, one for each estimated row.

        Low and high demand are long-lived, so their values lie far apart, and the rare moves
        between them are poorly measured. Left alone, that error passes into h.
        """
        r, _, i = np.indices(self.store.shape).reshape(3, -1)
        costs = np.broadcast_arrays(shortage[:, None], self.store.shipping, i[:, None])
        values = pilot_values(problem, torch.from_numpy(np.stack(costs, -1))).numpy()
        visits = problem.counts.sum(1).numpy()
        by_demand = np.bincount(r, visits * values) / np.bincount(r, visits)
        spread = (demand_moves * (by_demand - (demand_moves @ by_demand)[..., None]) ** 2).sum(-1)
        rows = np.eye(spread.size)[self.store.high_stock[i] * N_DEMAND + r]
        return rows * problem.beta * np.sqrt(spread.ravel() / (visits @ rows).clip(1))

    def build_utility(self, stage: FirstStage, architecture: Architecture) -> Utility:
        utility = holding_cost_utility(
            stage.problem.states, stage.arrays["shortage"], self.store.shipping, architecture
        )
        if utility.is_linear or not self._kernel_error:
            return utility
        errors = stage.arrays["demand_move_errors"]
        return utility + NuisanceUtility(errors[:, None].repeat(stage.problem.n_actions, 1), "r")
