"""A study's rows as states and choices: all that does not depend on how units are weighted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.table import doubts, grid
from ddc_lightning.data.table.blanks import usable_rows
from ddc_lightning.data.table.kernel import KernelEstimator
from ddc_lightning.data.table.rows import Rows
from ddc_lightning.data.table.spec import StateSpec
from ddc_lightning.data.table.term_spec import UtilitySpec
from ddc_lightning.data.table.variables import Variable, distinct_rows
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression, describe
from ddc_lightning.first_stage.space import StateSpace
from ddc_lightning.mdp.factored import ACTION
from ddc_lightning.mdp.panel import Panel

_ENOUGH = 1_000_000  # rows, to tell whether bins are too coarse
_ENOUGH_MOVES = 50_000  # to tell where a continuous variable can go


@dataclass(frozen=True)
class Model:
    """What a study says about its rows. `listed` is whether it names every action."""

    states: list[StateSpec]
    utility: UtilitySpec
    available: dict[Any, Expression]
    ends: Expression | None
    listed: bool
    max_states: int
    own_values: dict[str, dict[str, str]]


class Sample:
    """The states are those of the grid, and then, with continuous variables, the distinct rows.

    Attributes:
        used: the position of each of the panel's entries among the rows.
        numbers: the states of the grid that are kept, or None for all.
        today: the rows that another follows in the next period.
    """

    def __init__(
        self,
        rows: Rows,
        variables: dict[str, Variable],
        model: Model,
        beta: float,
        refinement: float,
    ) -> None:
        self.today = np.flatnonzero(rows.follows[1:])
        if beta == 0 and not len(self.today):  # a cross-section has no moves, and needs none
            afresh: dict[str, Any] = {"given": [], "increments": False, "reset": None}
            model = replace(model, states=[replace(each, **afresh) for each in model.states])
        self.rows, self.variables, self.model, self._beta = rows, variables, model, beta
        space = self._space_without_nodes()
        self._usable = usable_rows(variables, space, model.states, model.utility, model.own_values)
        self.used = np.flatnonzero(self._usable)
        self.notes = dict(rows.notes)
        for name, variable in variables.items():
            blank = variable.codes < 0
            self._count(f"Rows left out for lack of {name}", blank & ~self._usable)
            self._count(
                f"Rows kept with a blank {name} that the model does not use", blank & self._usable
            )
        if not len(self.used):
            raise InputError(f"No row has the action and every state variable: {self.notes}.")
        seen, kinds = distinct_rows(
            {name: variables[name].filled() for name in space.names}, self.used
        )
        actions = variables[ACTION].codes[self.used]
        self._row_ends = np.zeros(len(self._usable))
        if (ends := space.endings(seen)) is not None:
            self._row_ends[self.used] = ends[kinds, actions]
        self.today = self.today[self._row_ends[self.today] < 1]
        if space.continuous:
            some = self.today[:: 1 + len(self.today) // _ENOUGH_MOVES]
            motions = KernelEstimator(variables, space, some, np.ones(len(self._usable))).motions(
                model.states
            )
            space = grid.with_nodes(
                replace(space, motions=motions), model.states, variables, self.used, refinement
            )
        self.known = grid.known_factors(model.states, space)
        self.space = replace(space, bounded=grid.bounded_variables(self.known))
        self.numbers = grid.kept_states(self.space, self.known, seen, model.max_states, beta == 1)
        self.panel, self._unit_of_row = self._panel(self._place(seen)[kinds], actions)
        self.available, self.ends = self._availability(), self._endings()
        self.notes |= {
            "Units": self.panel.n_units,
            "Transitions": int(self._usable[self.today].sum()),
        }

    def _count(self, label: str, marked: np.ndarray) -> None:
        if marked.any():
            self.notes[label] = int(marked.sum())

    def _space_without_nodes(self) -> StateSpace:
        action, model = self.variables[ACTION], self.model
        persistent, drawn = grid.continuous_kinds(model.states, static=self._beta == 0)
        return StateSpace(
            {name: variable.levels for name, variable in self.variables.items()},
            [
                (action.position("action in data.available", x), y)
                for x, y in model.available.items()
            ],
            model.ends,
            persistent=persistent,
            drawn=drawn,
        )

    def _place(self, seen: pd.DataFrame) -> np.ndarray:
        """List the states, and return the one of each distinct row that was `seen`."""
        size = math.prod(self.space.sizes.values())
        numbers = np.arange(size) if self.numbers is None else self.numbers
        self.states, self.interpolation = self.space.frame(numbers), None
        if len(numbers) < size:
            self.notes["States that can be reached"] = f"{len(numbers):,} of {size:,}"
        if not self.space.continuous:
            return np.searchsorted(numbers, self.space.numbers(seen))
        self.interpolation = self.space.interpolation(seen)
        self.states = pd.concat([self.states, seen], ignore_index=True)
        return len(numbers) + np.arange(len(seen))

    def _panel(self, states: np.ndarray, actions: np.ndarray) -> tuple[Panel, np.ndarray]:
        """Return the panel, and each row's unit in it, or −1."""
        labels, codes = self.rows.units.cat.categories, self.rows.units.cat.codes.to_numpy()
        present = np.bincount(codes[self.used], minlength=len(labels)) > 0
        units = np.where(present, present.cumsum() - 1, -1)[codes]
        unit, state, action = (
            each.astype(np.int32) for each in (units[self.used], states, actions)
        )
        return Panel(
            unit, state, action, np.asarray(labels[present], object), np.ones(present.sum())
        ), units

    def _availability(self) -> np.ndarray:
        available, panel = self.space.availability(self.states), self.panel
        if not available.any(1).all():
            place = describe(self.states[~available.any(1)])
            raise InputError(f"data.available leaves no action at {place}. Allow at least one.")
        forbidden = np.flatnonzero(~available[panel.state, panel.action])
        if len(forbidden):
            first = forbidden[0]
            raise InputError(
                f"Row {self.rows.frame.index[self.used[first]]} chooses "
                f"'{self.variables[ACTION].levels[panel.action[first]]}' at "
                f"{describe(self.states.iloc[[panel.state[first]]])}, which data.available rules "
                f"out ({len(forbidden):,} such rows). Correct the condition, or drop these rows "
                "with data.keep."
            )
        return available

    def _endings(self) -> np.ndarray | None:
        ends = self.space.endings(self.states)
        if self.model.ends and self.model.ends.names and ends is not None and not ends.any():
            raise self.model.ends.error(
                "It is zero in every state. If the end lies beyond the data, extend a variable's "
                "levels to it, as in levels: 16..65."
            )
        return ends

    def estimator(self, space: StateSpace, weights: np.ndarray) -> KernelEstimator:
        return KernelEstimator(self.variables, space, self.today, weights)

    def row_weights(self, panel: Panel) -> np.ndarray:
        """A unit with no usable choice is not in the panel, and its moves get the mean weight."""
        return np.append(panel.weights, panel.weights.mean())[self._unit_of_row]

    def doubts(self) -> Iterator[str]:
        rows, variables, model = self.rows, self.variables, self.model
        if not model.listed:
            laws = [x for each in model.states for x in (each.rule, each.reset, each.probability)]
            expressions = list(
                filter(None, [model.ends, *(x for x in laws if x and x.text != ACTION)])
            )
            yield from doubts.stray_labels(
                rows, variables[ACTION], model.utility, list(model.available), expressions
            )
        yield from doubts.lost_rows(rows, variables, self._usable)
        yield from doubts.outlived_ends(rows, self._row_ends)
        if self._beta > 0:
            unknown = np.where(self._usable, self._row_ends, np.nan)
            yield from doubts.unstated_ends(rows, variables, unknown)
        yield from doubts.coarse_bins(variables, self.used[:_ENOUGH], self.panel.state[:_ENOUGH])
