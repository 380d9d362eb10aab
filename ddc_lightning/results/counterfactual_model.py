"""Apply a counterfactual's changes to a model: its transitions, its actions and its ends."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.first_stage.expressions import Expression, describe
from ddc_lightning.first_stage.levels import as_levels, find_level, is_numeric
from ddc_lightning.first_stage.motion import NEXT, overshoot, rule_factor, table_shape
from ddc_lightning.first_stage.space import StateSpace, reachable
from ddc_lightning.mdp.endings import without_ends
from ddc_lightning.mdp.factored import ACTION, Factor, FactoredTransitions
from ddc_lightning.mdp.laws import shifted_kernel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import FLOAT, as_mask
from ddc_lightning.results.result import Result

_MOST_STATES = 5_000_000
_NOTICEABLE = 0.005  # share of the moves

_TEXT = str | int | float


class ModelChange:
    """The baseline and the changed model. Where only reachable states are kept, each has its own.

    Attributes:
        problems: the two models. The changed one's counts are placeholders.
        utilities: for each, the map from cells to its (X, A) utilities.
        states: those of either model.
        places: for each model, where its states lie among those.
    """

    def __init__(
        self, result: Result, transitions: Any, available: Any, ends: Any, beta: float | None
    ) -> None:
        self._result, problem = result, result.problem
        self._whole = None if isinstance(transitions, Mapping) else transitions
        self._laws = dict(transitions) if isinstance(transitions, Mapping) else {}
        self._space = StateSpace.of(problem) or _plain_space(problem, by_variable=bool(self._laws))
        kernel: Any = without_ends(problem.transitions)
        self._nodes = kernel.recurrent or kernel
        self._numbers = getattr(self._nodes, "numbers", None)
        self._rows: Any = getattr(kernel, "rows", None)
        self.states, self.places = problem.states, [np.arange(problem.n_states)] * 2
        changed, states = self._changed_space(available, ends), problem.states
        by_name = isinstance(ends, _TEXT | None) and isinstance(available, Mapping | None)
        if (
            self._numbers is not None
            and by_name
            and self._whole is None
            and (self._laws or ends is not None)
        ):
            states = self._reach(changed)
        states = self._redrawn(states, changed)
        mask = self._availability(changed, states, available)
        ends = self._endings(changed, states, ends)
        same_states = states is problem.states
        self.opens_actions = same_states and bool((mask & ~problem.available.cpu()).any())
        same_moves = not self._laws and self._whole is None and ends is problem.ends
        self.keeps_model = same_moves and torch.equal(mask, problem.available.cpu())
        other = Problem(
            self._kernel(problem),
            mask,
            problem.beta if beta is None else beta,
            available=mask,
            shocks=problem.shocks,
            states=states,
            actions=problem.actions,
            ends=ends,
        )
        self.problems = (problem, other)
        self.utilities = [self._utilities(each) for each in self.problems]

    def carried(self, values: Tensor) -> Tensor:
        """Map values in the baseline's states to the changed model's, with zero in new ones."""
        return self.spread(0, values, 0)[self.places[1]]

    def spread(self, side: int, values: Tensor, blank: float) -> Tensor:
        """Map values in one model's states to all `states`."""
        spread = values.new_full((len(self.states), *values.shape[1:]), blank)
        spread[self.places[side]] = values
        return spread

    def drawn(self, number: int) -> tuple[Problem, Problem]:
        """Return both models with the kernel that goes with draw `number` of the estimate."""
        (baseline, changed), result = self.problems, self._result
        if not result.kernel_draws or not result.problem.laws:
            return self.problems
        shifts = [np.asarray(draws[number]) for draws in result.kernel_draws]
        kernel = shifted_kernel(baseline.transitions, result.problem.laws, shifts)
        baseline = baseline.replace(transitions=kernel, panel=None)
        return baseline, changed.replace(transitions=self._kernel(baseline))

    def _changed_space(self, available: Any, ends: Any) -> StateSpace:
        space, actions = self._space, self._result.problem.actions
        conditions, levels = list(space.available), dict(space.levels)
        for label, text in available.items() if isinstance(available, Mapping) else ():
            conditions.append(
                (find_level("action", label, actions), Expression(f"available.{label}", text))
            )
        for name, change in self._laws.items():
            movable = space.names if space.continuous else _grid(self._result.problem).sizes
            require_choice("state variable in transitions", name, movable)
            if name in space.continuous and not isinstance(change, _TEXT):
                raise InputError(
                    f"'{name}' is continuous, so its new law must be a rule, such as 1.1 * next."
                )
            if name in space.drawn:
                rule = Expression(f"transitions.{name}", change)
                if set(rule.names) - {NEXT}:
                    raise rule.error(
                        f"'{name}' is drawn afresh, so its rule can use only next. For more, "
                        f"estimate it with given: [{name}]."
                    )
                levels[name] = rule.defined_on(pd.DataFrame({NEXT: levels[name]})).to_numpy(float)
        new_ends = Expression("ends", ends) if isinstance(ends, _TEXT) else space.ends
        return replace(space, levels=levels, available=conditions, ends=new_ends)

    def _reach(self, changed: StateSpace) -> pd.DataFrame:
        """Find and return the states that the changed model reaches from where it starts."""
        problem, before = self._result.problem, self._nodes.numbers
        rows = problem.states.iloc[len(before) :]
        start = problem.counts.sum(1) if problem.ends is None else problem.entries
        seeds = self._rows.cells if len(rows) else before[start.numpy() > 0]
        limit = max(_MOST_STATES, 2 * len(before))
        after = reachable(changed, self._changed_grid(self._nodes.grid), seeds, limit)
        if after is None:
            raise InputError(f"The counterfactual reaches more than {limit:,} states. Change less.")
        if np.array_equal(before, after):
            return problem.states
        either = np.union1d(before, after)
        self.states = pd.concat([self._space.frame(either), rows], ignore_index=True)
        at_rows = np.arange(len(either), len(self.states))
        self.places = [np.append(either.searchsorted(each), at_rows) for each in (before, after)]
        self._numbers, self._rows = after, self._space.interpolation(rows) if len(rows) else None
        return self.states.iloc[self.places[1]].reset_index(drop=True)

    def _redrawn(self, states: pd.DataFrame, changed: StateSpace) -> pd.DataFrame:
        """Give the nodes the new values of the variables that are drawn afresh."""
        for name in (name for name in self._laws if name in changed.drawn):
            states, size = states.copy(), len(states) - len(self._rows.cells)
            states.loc[: size - 1, name] = np.resize(changed.levels[name], size)  # the last axis
        return states

    def _endings(self, changed: StateSpace, states: pd.DataFrame, ends: Any) -> Any:
        if ends is None and states is self._result.problem.states:
            return self._result.problem.ends
        if not isinstance(ends, _TEXT | None):
            return ends
        chances = changed.endings(states)
        if changed.ends and changed.ends.names and chances is not None and not chances.any():
            raise changed.ends.error("It is zero in every state. Extend the study's levels to it.")
        return chances

    def _availability(self, changed: StateSpace, states: pd.DataFrame, available: Any) -> Tensor:
        baseline = self._result.problem
        if isinstance(available, Mapping | None):
            mask = torch.from_numpy(changed.availability(states))
            mask = mask & baseline.available.cpu() if states is baseline.states else mask
        else:
            mask = as_mask("available", available, baseline.shape).cpu()
        if not mask.any(1).all():
            place = describe(states[~mask.any(1).numpy()])
            raise InputError(f"available leaves no action at {place}. Allow at least one.")
        return mask

    def _utilities(self, problem: Problem) -> Callable[[Tensor], Tensor]:
        result = self._result
        if problem.states is result.problem.states:
            return result.layout.utilities
        if not (study := result.saved_study) or not study.was_estimated:
            raise InputError(
                "The counterfactual leads to states where the estimated utility has no value. "
                "Only a study's own terms can be evaluated there."
            )
        return study.utilities_at(problem.states, problem.available.numpy())

    def _kernel(self, baseline: Problem) -> Any:
        if self._laws or self.states is not self._result.problem.states:
            return self._space.kernel(
                self._changed_grid(_grid(baseline)), self._numbers, self._rows
            )
        return without_ends(baseline.transitions) if self._whole is None else self._whole

    @property
    def _axes(self) -> dict[str, np.ndarray]:
        return {x: y for x, y in self._space.levels.items() if x not in self._space.drawn}

    def _changed_grid(self, grid: FactoredTransitions) -> FactoredTransitions:
        factors = dict(grid.factors)
        for name, change in self._laws.items():
            if name in self._space.drawn:
                continue
            if isinstance(change, _TEXT):
                rule = Expression(f"transitions.{name}", change)
                factors[name] = rule_factor(
                    name, rule, self._axes, factors[name], name in grid.signed
                )
            else:
                is_table = not isinstance(change, Factor)
                factors[name] = Factor(factors[name].parents, change) if is_table else change
        changed = FactoredTransitions(factors, grid.n_actions, grid.signed)
        if changed.sizes != grid.sizes:
            raise InputError(f"transitions must keep the number of levels: {grid.sizes}.")
        return changed

    def cut_off(self, shares: np.ndarray, policy: np.ndarray) -> list[str]:
        """Say how often a new rule leads past a variable's levels, soon and at these shares."""
        (baseline, changed), cautions = self.problems, []
        numbers = np.arange(self._nodes.n_states) if self._numbers is None else self._numbers
        shares, policy = shares[self.places[1]], policy[self.places[1]]
        visits = self.carried(baseline.counts.sum(1, keepdim=True))
        seen = visits * torch.tensor(policy).to(visits)
        soon = changed.transitions.push(seen[..., None] / seen.sum()).cpu().numpy()
        going_on = policy if changed.ends is None else policy * (1 - changed.ends.cpu().numpy())
        pairs = ((np.nan_to_num(shares)[:, None] + soon) * going_on)[: len(numbers)]
        for name, change in self._laws.items():
            levels = self._space.levels[name]
            if name in self._space.drawn or not isinstance(change, _TEXT) or not is_numeric(levels):
                continue
            grid = _grid(baseline)
            chance, excess = overshoot(
                name, Expression(name, change), self._axes, grid.factors[name]
            )
            rows = self._changed_grid(grid).rows_read(name, numbers)
            share, size = (
                (pairs * each[rows]).sum() / max(pairs.sum(), 1e-300) for each in (chance, excess)
            )
            if share > _NOTICEABLE:
                cautions.append(
                    f"The rule for {name} leads past its levels, {levels.min():g} to "
                    f"{levels.max():g}, in {share:.1%} of the moves. They are cut off there, by "
                    f"{size / share:.3g} on average, so the change is smaller than the one asked "
                    f"for. Estimate again with wider data.states.{name}."
                    f"{'range' if name in grid.signed else 'levels'}."
                )
        return cautions


def _plain_space(problem: Problem, by_variable: bool) -> StateSpace:
    """Return the space of a problem that no study made, with the grid's variables if need be."""
    levels = {str(name): values.to_numpy() for name, values in problem.states.items()}
    if not by_variable:
        levels = {name: pd.unique(values) for name, values in levels.items()}
    else:
        grid = _grid(problem)
        levels = {name: pd.unique(values) for name, values in levels.items()} | {
            name: levels[name][:: grid.strides[name]][:size] if name in levels else np.arange(size)
            for name, size in grid.sizes.items()
        }
    return StateSpace(levels | {ACTION: as_levels(problem.actions)})


def _grid(problem: Problem) -> FactoredTransitions:
    """Return the kernel as factors. A model with one state variable has a single factor."""
    kernel = without_ends(problem.transitions)
    if isinstance(kernel.grid, FactoredTransitions):
        return kernel.grid
    name = problem.states.columns[0]
    if problem.states.shape[1] > 1 or not problem.states[name].is_unique:
        raise InputError(
            "This model's transitions are not stored by state variable. Give the whole new kernel "
            "as transitions=, in any form that Problem takes."
        )
    parents = [name, ACTION]
    table_shape(
        name, parents, {name: np.arange(problem.n_states), ACTION: np.array(problem.actions)}
    )
    identity = torch.eye(problem.n_states, dtype=FLOAT, device=kernel.device)
    return FactoredTransitions({name: Factor(parents, kernel.expect(identity))}, problem.n_actions)
