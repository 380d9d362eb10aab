"""The data module that a study file configures."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.base import FirstStage
from ddc_lightning.data.table import spec
from ddc_lightning.data.table.description import describe_study
from ddc_lightning.data.table.long import with_own_values
from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.sample import Model, Sample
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
from ddc_lightning.first_stage.ccp_sieve import sieve_ccp
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.mdp.factored import ACTION
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility

_REFINEMENT = 1.5


class TableDataModule(TableSource):
    """A panel with one row for each unit and period, and a model stated in its columns.

    The arguments are the keys under `data:` in a study file. See docs/studies.md.

    Examples:
        >>> does = ["stay", "exit", "exit"]
        >>> rows = pd.DataFrame({"firm": [1, 1, 2], "age": [0, 1, 0], "does": does})
        >>> data = TableDataModule(
        ...     rows, unit="firm", time="age", action="does", ends="action == 'exit'",
        ...     states={"age": {"rule": "age + 1", "levels": "0..9"}},
        ...     utility={"profit": {"actions": ["stay"]}},
        ... )
        >>> data.problem.shape
        (10, 2)
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | pd.DataFrame | None = None,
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
        **common: Any,
    ) -> None:
        self.may_end = ends is not None
        super().__init__(path, **common)
        if not action or not isinstance(action, str | Mapping):
            raise InputError("Set data.action to the name of a column. See docs/studies.md.")
        require_choice("data.ccp", ccp, ("frequencies", "network"))
        require_count("data.max_states", max_states)
        self._ccp, self._max_states, self._refinement = ccp, max_states, 1.0
        self._weights = (
            None if weights is None else Expression("data.weights", weights, or_column=True)
        )
        self._actions = spec.as_list("data.actions", actions)
        self._action = _action(action, self._actions)
        self._settings: dict[str, Any] = {
            "action": action,
            "states": states,
            "utility": utility,
            "parameters": parameters,
            "available": available,
            "ends": ends,
        }
        if self._shape.chosen is None:
            _ = self._model  # its mistakes show before the file is read

    @property
    def n_units(self) -> int:
        return self._sample.panel.n_units

    @cached_property
    def unit_weights(self) -> np.ndarray | None:
        if self._weights is None:
            return None
        return unit_weights(self._sample.rows, self._weights, self._sample.panel.labels)

    def pre_estimate(self, unit_weights: np.ndarray) -> FirstStage:
        sample = self._sample
        panel = sample.panel.reweighted(unit_weights)
        moves = sample.estimator(sample.space, sample.row_weights(panel))
        motions = moves.motions(sample.model.states)
        grid = moves.estimate(sample.model.states, sample.known, motions)
        problem = Problem(
            sample.space.kernel(grid, sample.numbers, sample.interpolation),
            panel.counts(*sample.available.shape),
            self.beta,
            available=sample.available,
            shocks=self.shocks,
            panel=panel,
            states=sample.states,
            actions=list(sample.variables[ACTION].levels),
            laws=moves.laws,
            ends=sample.ends,
            space=replace(sample.space, motions=motions).to_tree(),
        )
        if self._refinement > 1:
            return FirstStage(problem)
        if self._ccp == "network":
            problem = problem.replace(ccp=self._network_ccp(problem))
        elif sample.space.continuous:
            # A static model's likelihood never reads them, so they wait until something does.
            fitted = cache(partial(sieve_ccp, problem))
            problem = problem.replace(ccp=fitted() if self.beta else fitted)
        moves.note_fallbacks(grid, sample.numbers, problem)
        notes = sample.notes | ({} if sample.space.continuous else _unseen(problem)) | moves.notes
        return FirstStage(problem, notes=notes, doubts=self._doubts + moves.doubts)

    def build_utility(self, stage: FirstStage, architecture: Architecture) -> Utility:
        sample = self._sample
        pairs = with_own_values(sample.space.pairs(sample.states), self.own_values)
        builder = UtilityBuilder(
            sample.variables, pairs, sample.available, endless=sample.ends is None
        )
        return builder.build(self._model.utility, architecture)

    def describe(self) -> dict[str, Any]:
        variables = self._sample.variables  # a long file's settings are final once it is read
        return describe_study(self._settings, variables, self)

    def refined(self) -> "TableDataModule | None":
        """Return the study on a finer grid over the same range, if it has continuous variables.

        It serves to solve the model again, so its first-stage probabilities are not fitted.
        """
        if not self._sample.space.continuous:
            return None
        finer = copy.copy(self)
        for name in ("_sample", "first_stage"):
            vars(finer).pop(name, None)
        finer._refinement = self._refinement * _REFINEMENT
        return finer

    def _network_ccp(self, problem: Problem) -> Any:
        inputs = (problem.states, problem.counts, problem.available)

        def train() -> dict[str, Any]:
            return {"ccp": network_ccp(*inputs, log_dir=self.log_dir, progress=self.progress)}

        return self.cache.get_or_build("ccp", inputs, train)[0]["ccp"]

    @cached_property
    def _model(self) -> Model:
        settings = self._settings
        settings["states"], settings["available"], self._actions = self.reshaped(
            settings["states"],
            settings["available"],
            settings["action"],
            self._actions,
            filter(None, [self._weights]),
        )
        available = spec.expressions("data.available", settings["available"], "sell: stock > 0")
        states = spec.parse_states(settings["states"])
        return Model(
            states,
            parse_utility(
                settings["utility"],
                settings["parameters"],
                [*(x.name for x in states), *self.own_values],
            ),
            available,
            None if settings["ends"] is None else Expression("data.ends", settings["ends"]),
            listed=self._actions is not None or not isinstance(self._action, Expression),
            max_states=self._max_states,
            own_values=self.own_values,
        )

    @cached_property
    def _coded(self) -> tuple[Rows, dict[str, Variable]]:
        chosen, states = self._action, self._model.states
        used = [chosen] if isinstance(chosen, Expression) else list(chosen.values())
        rows = self.read_rows(
            used=list(filter(None, [*used, self._weights, *(state.column for state in states)])),
            labels=chosen.names if isinstance(chosen, Expression) else (),
        )
        if isinstance(chosen, Expression):
            action = action_from_column(rows, chosen, self._actions)
        else:
            action = action_from_conditions(rows, chosen)
        if len(action.levels) < 2:
            raise InputError(f"data.action is always '{action.levels[0]}': there is no choice.")
        return rows, state_variables(rows, states, action, self._max_states)

    @cached_property
    def _sample(self) -> Sample:
        # The limit is on the study's own grid, which the user chose.
        model = (
            self._model
            if self._refinement == 1
            else replace(self._model, max_states=50 * self._max_states)
        )
        return Sample(*self._coded, model, self.beta, self._refinement)

    @cached_property
    def _doubts(self) -> list[str]:
        return list(self._sample.doubts())


def _unseen(problem: Problem) -> dict[str, str]:
    seen, available = (problem.counts > 0).numpy(), problem.available.numpy()
    return {
        "States never seen": f"{(~seen.any(1)).sum():,} of {len(seen):,}",
        "State–action pairs never seen": f"{(~seen & available).sum():,} of {available.sum():,}",
    }


def _action(action: Any, listed: list[Any] | None) -> Expression | dict[Any, Expression]:
    if isinstance(action, str):
        return Expression("data.action", f"`{action}`")
    if listed is not None:
        raise InputError("The conditions in data.action name the actions. Remove data.actions.")
    return spec.expressions("data.action", action, "wait: orders == 0")
