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
from ddc_lightning.mdp.reachable import Reachable
from ddc_lightning.mdp.tensors import FLOAT, as_mask
from ddc_lightning.results.result import Result

_MOST_STATES = 5_000_000
_NOTICEABLE = 0.005  # share of the moves

_TEXT = str | int | float


class ModelChange:
    """The baseline and the changed model, on the states that either can reach.

    Attributes:
        problems: the two models. The changed one's counts are placeholders.
        utilities: for each, the map from cells to its (X, A) utilities.
    """

    def __init__(
        self, result: Result, transitions: Any, available: Any, ends: Any, beta: float | None
    ) -> None:
        problem = result.problem
        self._result, self._whole = (
            result,
            None if isinstance(transitions, Mapping) else transitions,
        )
        self._laws = dict(transitions) if isinstance(transitions, Mapping) else {}
        self._space = StateSpace.of(problem) or _plain_space(problem, by_variable=bool(self._laws))
        changed = self._changed_space(available, ends)
        baseline = (
            self._grown(problem, changed) if self._laws or isinstance(ends, _TEXT) else problem
        )
        states = self._redrawn(baseline.states, changed)
        mask = self._availability(baseline, changed, states, available)
        if isinstance(ends, _TEXT) or (ends is None and states is not baseline.states):
            ends = changed.endings(states)
            if changed.ends and changed.ends.names and not ends.any():
                raise changed.ends.error(
                    "It is zero in every state. Extend the study's levels to it."
                )
        elif ends is None:
            ends = baseline.ends
        self.keeps_model = (
            not self._laws
            and self._whole is None
            and torch.equal(mask, baseline.available.cpu())
            and ends is baseline.ends
        )
        self.opens_actions = states is baseline.states and bool(
            (mask & ~baseline.available.cpu()).any()
        )
        placeholders = {
            "counts": mask,
            "ccp": None,
            "fit_states": None,
            "panel": None,
            "laws": None,
        }
        kernel = self._kernel(baseline)
        other = baseline.replace(
            transitions=kernel,
            available=mask,
            ends=ends,
            states=states,
            beta=baseline.beta if beta is None else beta,
            **placeholders,
        )
        self.problems = (baseline, other)
        self.utilities = [self._utilities(each) for each in self.problems]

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

    def _grown(self, problem: Problem, changed: StateSpace) -> Problem:
        """Add to a model of reachable states those that the change leads to."""
        nodes, space = (
            without_ends(problem.transitions.recurrent or problem.transitions),
            self._space,
        )
        if not isinstance(nodes, Reachable):
            return problem
        models = [(space, nodes.grid), (changed, self._changed_grid(nodes.grid))]
        numbers = reachable(models, nodes.numbers, limit := max(_MOST_STATES, 2 * nodes.n_states))
        if numbers is None:
            raise InputError(f"The counterfactual reaches more than {limit:,} states. Change less.")
        if len(numbers) == nodes.n_states:
            return problem
        rows = problem.states.iloc[nodes.n_states :]
        states = pd.concat([space.frame(numbers), rows], ignore_index=True)
        places = np.append(
            np.searchsorted(numbers, nodes.numbers), np.arange(len(numbers), len(states))
        )

        def placed(values: Tensor) -> Tensor:
            return values.new_zeros(len(states), *values.shape[1:]).index_copy(
                0, torch.tensor(places), values
            )

        return problem.replace(
            transitions=space.kernel(
                nodes.grid, numbers, space.interpolation(rows) if len(rows) else None
            ),
            states=states,
            counts=placed(problem.counts),
            entries=placed(problem.entries),
            available=space.availability(states),
            ends=space.endings(states),
            **dict.fromkeys(("ccp", "fit_states", "panel")),
        )

    def _redrawn(self, states: pd.DataFrame, changed: StateSpace) -> pd.DataFrame:
        """Give the nodes the new values of the variables that are drawn afresh."""
        names = [name for name in self._laws if name in changed.drawn]
        if not names:
            return states
        states, size = states.copy(), len(states) - self._n_rows
        for name in names:  # the draw is the grid's last axis
            states.loc[: size - 1, name] = np.resize(changed.levels[name], size)
        return states

    @property
    def _n_rows(self) -> int:
        kernel = self._result.problem.transitions
        return kernel.n_states - (kernel.recurrent or kernel).n_states

    def _availability(
        self, baseline: Problem, changed: StateSpace, states: pd.DataFrame, available: Any
    ) -> Tensor:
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
        kernel: Any = without_ends(baseline.transitions)
        if not self._laws:
            return kernel if self._whole is None else self._whole
        nodes = kernel.recurrent or kernel
        grid = self._changed_grid(_grid(baseline))
        return self._space.kernel(
            grid, getattr(nodes, "numbers", None), getattr(kernel, "rows", None)
        )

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
        nodes = without_ends(baseline.transitions.recurrent or baseline.transitions)
        seen = baseline.counts.sum(1, keepdim=True) * torch.tensor(policy).to(baseline.counts)
        soon = changed.transitions.push(seen[..., None] / seen.sum()).cpu().numpy()
        going_on = policy if changed.ends is None else policy * (1 - changed.ends.cpu().numpy())
        pairs = ((np.nan_to_num(shares)[:, None] + soon) * going_on)[: nodes.n_states]
        for name, change in self._laws.items():
            levels = self._space.levels[name]
            if name in self._space.drawn or not isinstance(change, _TEXT) or not is_numeric(levels):
                continue
            grid = _grid(baseline)
            chance, excess = overshoot(
                name, Expression(name, change), self._axes, grid.factors[name]
            )
            numbers = getattr(nodes, "numbers", np.arange(nodes.n_states))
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
