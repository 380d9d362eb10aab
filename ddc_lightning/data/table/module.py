"""The data module that a study file configures."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.base import FirstStage
from ddc_lightning.data.table import spec
from ddc_lightning.data.table.kernel import KernelEstimator
from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.source import TableSource
from ddc_lightning.data.table.term_spec import parse_utility
from ddc_lightning.data.table.terms import UtilityBuilder
from ddc_lightning.data.table.variables import (
    Variable,
    action_from_column,
    action_from_conditions,
    state_variables,
    unit_weights,
)
from ddc_lightning.errors import InputError, require_choice, require_count
from ddc_lightning.first_stage.ccp_network import network_ccp
from ddc_lightning.first_stage.expressions import Expression, describe
from ddc_lightning.first_stage.levels import combinations
from ddc_lightning.mdp.factored import ACTION
from ddc_lightning.mdp.panel import Panel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility


@dataclass(frozen=True, eq=False)
class _Sample:
    """The coded rows, before any unit is weighted."""

    variables: dict[str, Variable]
    states: pd.DataFrame
    available: np.ndarray
    panel: Panel
    complete: np.ndarray  # the position of each of the panel's entries among the rows
    continues: np.ndarray  # which entries have a row in the next period
    notes: dict[str, Any]
    unit_weights: np.ndarray | None


class TableDataModule(TableSource):
    """A panel with one row for each unit and period, and a model stated in its columns.

    The arguments are the keys under `data:` in a study file. See docs/studies.md.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        action: str | Mapping[Any, str] | None = None,
        states: Mapping[str, Any] | Sequence[str] | None = None,
        utility: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        actions: Sequence[Any] | None = None,
        available: Mapping[Any, Any] | None = None,
        ends: str | float | None = None,
        weights: str | None = None,
        ccp: str = "frequencies",
        max_states: int = 100_000,
        weight_kind: str | None = None,
        **common: Any,
    ) -> None:
        super().__init__(path, **common)
        if not action or not isinstance(action, str | Mapping):
            raise InputError("Set data.action to the name of a column. See docs/studies.md.")
        require_choice("data.ccp", ccp, ("frequencies", "network"))
        require_count("data.max_states", max_states)
        self._ccp, self._max_states = ccp, max_states
        self._available = spec.expressions("data.available", available, "sell: stock > 0")
        self._ends = None if ends is None else Expression("data.ends", ends)
        self._weights = None if weights is None else Expression("data.weights", weights)
        self._actions = spec.as_list("data.actions", actions)
        self._action = _action(action, self._actions)
        self._states = spec.parse_states(states)
        self._terms = parse_utility(utility, parameters, [state.name for state in self._states])

    @property
    def n_units(self) -> int:
        return self._sample.panel.n_units

    @property
    def unit_weights(self) -> np.ndarray | None:
        return self._sample.unit_weights

    def pre_estimate(self, unit_weights: np.ndarray) -> FirstStage:
        sample = self._sample
        panel = sample.panel.reweighted(unit_weights)
        moves = KernelEstimator(
            sample.variables,
            sample.complete[sample.continues],
            panel.weights[panel.unit[sample.continues]],
        )
        transitions = moves.estimate(self._states, sample.available)
        counts = panel.counts(*sample.available.shape)
        problem = Problem(
            transitions,
            counts,
            self.beta,
            available=sample.available,
            shocks=self.shocks,
            panel=panel,
            states=sample.states,
            actions=list(sample.variables[ACTION].levels),
            laws=moves.laws,
        )
        if self._ccp == "network":
            problem = problem.replace(ccp=self._network_ccp(problem))
        unseen = (counts == 0) & sample.available
        notes = {
            "States never seen": f"{(~counts.any(1)).sum():,} of {len(counts):,}",
            "State–action pairs never seen": f"{unseen.sum():,} of {sample.available.sum():,}",
        }
        return FirstStage(problem, notes=sample.notes | notes | moves.notes)

    def build_utility(self, stage: FirstStage, architecture: Architecture) -> Utility:
        variables = self._sample.variables
        pairs = combinations({name: each.levels for name, each in variables.items()})
        builder = UtilityBuilder(variables, pairs, self._sample.available)
        return builder.build(self._terms, architecture)

    def _network_ccp(self, problem: Problem) -> Any:
        inputs = (problem.states, problem.counts, problem.available)

        def train() -> dict[str, Any]:
            return {"ccp": network_ccp(*inputs, log_dir=self.log_dir, progress=self.progress)}

        return self.cache.get_or_build("ccp", inputs, train)[0]["ccp"]

    @cached_property
    def _sample(self) -> _Sample:
        rows, action = self._read()
        if len(action.levels) < 2:
            raise InputError(f"data.action is always '{action.levels[0]}': there is no choice.")
        variables = state_variables(rows, self._states, action, self._max_states)
        for name, variable in variables.items():
            rows.count(f"Rows left out for lack of {name}", (variable.codes < 0).sum())
        codes = np.array([variable.codes for variable in variables.values()])
        complete = np.flatnonzero((codes >= 0).all(0))
        if not len(complete):
            raise InputError(f"No row has the action and every state variable: {rows.notes}.")
        levels = {state.name: variables[state.name].levels for state in self._states}
        states = combinations(levels)
        state = np.ravel_multi_index(codes[:-1, complete], [len(x) for x in levels.values()])
        panel = Panel.from_rows(rows.units.iloc[complete], state, action.codes[complete])
        available = self._availability(states, action)
        forbidden = np.flatnonzero(~available[panel.state, panel.action])
        if len(forbidden):
            first = forbidden[0]
            raise InputError(
                f"Row {rows.frame.index[complete[first]]} chooses "
                f"'{action.levels[panel.action[first]]}' at {describe(states.iloc[[state[first]]])}"
                f", which data.available rules out ({len(forbidden):,} such rows). Correct the "
                "condition, or drop these rows with data.keep."
            )
        continues = np.append(rows.follows[1:], False)[complete]
        notes = rows.notes | {"Units": panel.n_units, "Transitions": int(continues.sum())}
        weights = self._weights and unit_weights(rows, self._weights, panel.labels)
        return _Sample(variables, states, available, panel, complete, continues, notes, weights)

    def _read(self) -> tuple[Rows, Variable]:
        action = self._action
        used = [action] if isinstance(action, Expression) else list(action.values())
        used += [self._weights] if self._weights else []
        rows = self.read_rows(
            used=used + [state.column for state in self._states if state.column is not None],
            labels=action.names if isinstance(action, Expression) else (),
        )
        if isinstance(action, Expression):
            return rows, action_from_column(rows, action, self._actions)
        return rows, action_from_conditions(rows, action)

    def _availability(self, states: pd.DataFrame, action: Variable) -> np.ndarray:
        available = np.ones((len(states), len(action.levels)), bool)
        for label, condition in self._available.items():
            position = action.position("action in data.available", label)
            available[:, position] = condition.holds_on(states)
        if not available.any(1).all():
            place = describe(states[~available.any(1)])
            raise InputError(f"data.available leaves no action at {place}. Allow at least one.")
        return available


def _action(action: Any, listed: list[Any] | None) -> Expression | dict[Any, Expression]:
    if isinstance(action, str):
        return Expression("data.action", f"`{action}`")
    if listed is not None:
        raise InputError("The conditions in data.action name the actions. Remove data.actions.")
    return spec.expressions("data.action", action, "wait: orders == 0")
