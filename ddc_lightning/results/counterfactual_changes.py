"""Check the changes of a counterfactual, and apply them to a model and its cells."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.first_stage.expressions import Expression, describe
from ddc_lightning.first_stage.levels import as_levels, find_level
from ddc_lightning.first_stage.motion import rule_factor, table_shape
from ddc_lightning.mdp.factored import ACTION, Factor, FactoredTransitions
from ddc_lightning.mdp.problem import Problem, checked_beta
from ddc_lightning.mdp.tensors import FLOAT, as_mask
from ddc_lightning.utility.layout import Layout


class CellChange:
    """The map φ → factor · φ + shift that sets parameters and scales terms."""

    def __init__(self, layout: Layout, parameters: Any, scale: Any) -> None:
        parameters, scale = _numbers("parameters", parameters), _numbers("scale", scale)
        self._factor = torch.ones(layout.n_cells, dtype=FLOAT)
        self._shift = torch.zeros(layout.n_cells, dtype=FLOAT)
        scalars = {name: cell for name, cell in layout.scalars.items() if cell != layout.beta_cell}
        self.beta = None
        if "beta" in parameters and "beta" not in scalars:
            self.beta = checked_beta(parameters.pop("beta"))
        places: dict[str, slice] = {name: slice(at, at + 1) for name, at in scalars.items()}
        places |= {function.name: function.cells for function in layout.functions}
        for name, value in parameters.items():
            if name in places and name not in scalars:
                raise InputError(f"'{name}' is a function. Multiply it with scale.")
            require_choice("parameter", name, [*scalars, "beta"])
            if name in scale:
                raise InputError(f"'{name}' is in both parameters and scale. Remove one.")
            self._factor[places[name]], self._shift[places[name]] = 0.0, value
        for name, value in scale.items():
            require_choice("term to scale", name, places)
            self._factor[places[name]] = value
        self.names = [*parameters, *scale]
        for name in self.names:
            if not layout.loading[:, places[name]].count_nonzero():
                raise InputError(
                    f"'{name}' does not enter the saved utilities on its own, so changing it would "
                    "change nothing. Scale the function that it belongs to."
                )

    def drop(self, cells: list[int]) -> None:
        self._factor[cells] = 0

    def __call__(self, cells: Tensor) -> Tensor:
        return self._factor.to(cells) * cells + self._shift.to(cells)


def _numbers(key: str, values: Any) -> dict[str, float]:
    if not isinstance(values, Mapping | None):
        raise InputError(f"{key} must map names to numbers, not {values!r}.")
    for name, value in (values or {}).items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{key}.{name} must be a finite number, not {value!r}.")
    return {name: float(value) for name, value in (values or {}).items()}


def changed_problem(problem: Problem, transitions: Any, available: Any) -> Problem:
    """Return the model under other transitions or actions. Its counts are placeholders."""
    mask = _availability(problem, available)
    if isinstance(transitions, Mapping):
        transitions = _with_factors(problem, transitions) if transitions else None
    return problem.replace(
        transitions=problem.transitions if transitions is None else transitions,
        available=mask,
        counts=mask,
        ccp=None,
        fit_states=None,
        panel=None,
    )


def stale_corrections(layout: Layout, problem: Problem, changed: Problem) -> list[str]:
    """Return the state variables whose estimated moves the layout corrects, and are now others."""

    def same_moves(variable: str) -> bool:
        levels = torch.tensor(pd.get_dummies(problem.states[variable]).to_numpy(float))
        old, new = (each.transitions.expect(levels.to(problem.ccp)) for each in (problem, changed))
        return torch.allclose(old, new)

    return [variable for variable in layout.corrections if not same_moves(variable)]


def _availability(problem: Problem, available: Any) -> Tensor:
    mask = problem.available.cpu().clone()
    if isinstance(available, Mapping):
        for label, condition in available.items():
            action = find_level("action", label, problem.actions)
            holds = Expression(f"available.{label}", condition).holds_on(problem.states)
            mask[:, action] &= torch.tensor(holds)
    elif available is not None:
        mask = as_mask("available", available, problem.shape).cpu()
    if not mask.any(1).all():
        place = describe(problem.states[~mask.any(1).numpy()])
        raise InputError(f"available leaves no action at {place}. Allow at least one.")
    return mask


def _with_factors(problem: Problem, changes: Mapping[str, Any]) -> FactoredTransitions:
    kernel = _factored(problem)
    levels = {}
    for axis, (name, size) in enumerate(kernel.sizes.items()):
        stride = math.prod(list(kernel.sizes.values())[axis + 1 :])
        labelled = name in problem.states
        levels[name] = (
            problem.states[name].to_numpy()[::stride][:size] if labelled else np.arange(size)
        )
    levels[ACTION] = as_levels(problem.actions)
    factors = dict(kernel.factors)
    for name, change in changes.items():
        require_choice("state variable in transitions", name, kernel.sizes)
        if isinstance(change, str | int | float):
            rule = Expression(f"transitions.{name}", change)
            factors[name] = rule_factor(name, rule, levels, factors[name])
        else:
            is_table = not isinstance(change, Factor)
            factors[name] = Factor(factors[name].parents, change) if is_table else change
    changed = FactoredTransitions(factors, problem.n_actions)
    if changed.sizes != kernel.sizes:
        raise InputError(f"transitions must keep the number of levels: {kernel.sizes}.")
    return changed


def _factored(problem: Problem) -> FactoredTransitions:
    """Return the kernel as factors. A model with one state variable has a single factor."""
    if isinstance(problem.transitions, FactoredTransitions):
        return problem.transitions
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
    identity = torch.eye(problem.n_states, dtype=FLOAT, device=problem.transitions.device)
    factor = Factor(parents, problem.transitions.expect(identity))
    return FactoredTransitions({name: factor}, problem.n_actions)
