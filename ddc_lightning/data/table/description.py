"""A study as plain data that a result keeps, and the study opened again without its file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.data.table import spec
from ddc_lightning.data.table.long import with_own_values
from ddc_lightning.data.table.nonlinear import Curve, Curves
from ddc_lightning.data.table.term_spec import parse_utility
from ddc_lightning.data.table.terms import Features, UtilityBuilder, as_loading
from ddc_lightning.data.table.variables import Variable
from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.first_stage.levels import Labelled, as_column, is_numeric, numbers_behind
from ddc_lightning.mdp.factored import ACTION
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.grid import interpolation
from ddc_lightning.utility.layout import Layout

Linear = tuple[np.ndarray, sparse.csr_array]  # offset + loading @ cells, with a row for each pair

_NUDGE = 1e-6
_JUMP = 1e-2  # of a term's size, in one nudge


def describe_study(
    model: Mapping[str, Any], variables: Mapping[str, Variable], source: Any
) -> dict[str, Any]:
    """Take the study's settings as they were written, its variables, and its `TableSource`."""
    described = {
        name: {
            "levels": each.levels,
            "numbers": None if is_numeric(each.levels) else numbers_behind(each.levels),
            "edges": each.edges,
            "continuous": each.continuous,
        }
        for name, each in variables.items()
    }
    return _plain({"model": model, "variables": described, "source": source.source_settings})


def _plain(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {str(key): _plain(value) for key, value in node.items()}
    if isinstance(node, str):
        return str.__str__(node)
    if isinstance(node, np.ndarray | np.generic):
        return _plain(node.tolist())
    return [_plain(item) for item in node] if isinstance(node, Sequence) else node


def _variable(saved: Mapping[str, Any]) -> Variable:
    levels, edges = saved["levels"], saved["edges"]
    if saved["numbers"]:
        levels = list(map(Labelled.of, levels, saved["numbers"]))
    levels = np.array(levels, object if isinstance(levels[0], str) else None)
    return Variable(levels, np.empty(0, int), edges and np.array(edges), saved["continuous"])


@dataclass(frozen=True, eq=False)
class Utilities:
    """Maps (C,) cells to utilities: through `loading`, and `curves` of the cells at `places`."""

    shape: tuple[int, ...]
    loading: sparse.csr_array
    curves: Curves | None = None
    places: list[int] = field(default_factory=list)

    def __call__(self, cells: Tensor) -> Tensor:
        values = self.loading @ cells.cpu().numpy()
        if self.curves:
            groups = self.curves(cells[None, self.places].cpu())[0].numpy()
            values += self.curves.membership[: len(values)] @ groups
        return torch.from_numpy(values).to(cells).view(self.shape)

    def linearized(self, cells: Tensor) -> Linear:
        loading = self.loading
        if self.curves:
            slopes = torch.func.jacfwd(self.curves)(cells[None, self.places])[0, :, 0].numpy()
            placed = sparse.eye_array(len(cells), format="csr")[self.places]
            membership = self.curves.membership[: loading.shape[0]]
            loading = loading + membership @ sparse.csr_array(slopes) @ placed
        return self(cells).numpy().ravel() - loading @ cells.numpy(), loading


class Study:
    """Evaluates a described study's terms at any states, for the estimate with these cells."""

    def __init__(self, saved: Mapping[str, Any], problem: Problem, layout: Layout, cells: Tensor):
        self.model, self.source = saved["model"], saved["source"]
        self.variables = {name: _variable(each) for name, each in saved["variables"].items()}
        self.states = spec.parse_states(self.model["states"])
        self.own_values = self.source["long"]["own_values"] if self.source["long"] else {}
        names = [state.name for state in self.states]
        self.utility = parse_utility(self.model["utility"], self.model["parameters"], names)
        self._problem, self._layout, self._cells = problem, layout, cells.cpu()

    @property
    def was_estimated(self) -> bool:
        """Whether the layout has these terms: `estimate` also takes another utility."""
        named = [*self._layout.scalars, *(function.name for function in self._layout.functions)]
        stated = {*(term.name for term in self.utility.terms), *self.utility.parameters}
        return {name.partition(".")[0] for name in named} - {"beta"} <= stated and bool(named)

    def _pairs(self, states: pd.DataFrame) -> pd.DataFrame:
        actions, columns = self.variables[ACTION].levels, {}
        for name in states:
            values, levels = states[name].to_numpy(), self.variables[name].levels
            if not is_numeric(levels):  # a saved label has lost its number
                values = levels[pd.Index(levels, dtype=object).get_indexer(values)]
            columns[name] = as_column(values.repeat(len(actions)))
        pairs = pd.DataFrame(columns | {ACTION: as_column(np.tile(actions, len(states)))})
        return with_own_values(pairs, self.own_values)

    @cached_property
    def _fitted(self) -> pd.DataFrame:
        return self._pairs(self._problem.states)

    def _with_every_level(self, states: pd.DataFrame) -> pd.DataFrame:
        """Add rows that hold every level, since an expression refuses one that never occurs."""
        size = max(len(each.levels) for each in self.variables.values())
        extra = pd.DataFrame({x: np.resize(self.variables[x].levels, size) for x in states})
        return pd.concat([states, extra], ignore_index=True)

    def utilities_at(self, states: pd.DataFrame, available: np.ndarray) -> Utilities:
        """Return the (n, A) utilities at any states, as a function of the cells."""
        pairs, layout = self._pairs(self._with_every_level(states)), self._layout
        needed = np.pad(available, ((0, len(pairs) // available.shape[1] - len(states)), (0, 0)))
        builder = UtilityBuilder(self.variables, pairs, needed, self._fitted)
        functions = {function.name: function for function in layout.functions}
        cells = sparse.eye_array(layout.n_cells, format="csr")
        loading = sparse.csr_array((len(pairs), layout.n_cells))
        features: Features = {}
        curves = []
        for term in self.utility.terms:
            if function := functions.get(term.name):
                weights = (
                    interpolation(function.inputs, pairs[term.network]) @ cells[function.cells]
                )
                loading += sparse.diags_array(builder.multiplier(term)) @ weights
            elif term.network:
                features |= builder.in_place_of_network(term)
            elif term.parameters:
                curves.append(Curve(term.times, builder.features(term)))
            else:
                features |= builder.features(term)
        features = {name: x for name, x in features.items() if name in layout.scalars}
        loading += as_loading(features, len(pairs)) @ cells[[layout.scalars[x] for x in features]]
        kept = sparse.diags_array(needed.ravel() * 1.0, format="csr")[: available.size]
        if not any(feature.any() for curve in curves for feature in curve.features.values()):
            return Utilities(available.shape, kept @ loading)
        curved = Curves(curves, list(self.utility.parameters), pairs)
        places = [layout.scalars[name] for name in curved.names]
        return Utilities(available.shape, kept @ loading, curved, places)

    def slopes(self, variable: str) -> Linear:
        """Return the derivative of the model's utilities in the logarithm of `variable`."""
        states, available = self._problem.states, self._problem.available.cpu().numpy()
        require_choice("state variable for elasticities", variable, [*self.own_values, *states])
        if variable in self.own_values:  # every action's changes at once
            offsets, loadings = zip(
                *map(self.slopes, self.own_values[variable].values()), strict=True
            )
            return reduce(add, offsets), reduce(add, loadings)
        self._require_number(variable)
        values = states[variable].to_numpy(float)
        # A spline has no values beyond the data, so the difference is one-sided at their ends.
        span = (values.min(), values.max()) if np.ptp(values) else (-np.inf, np.inf)
        nudge = _NUDGE * np.minimum(abs(values), span[1] - span[0])
        ends = [(values + k * nudge).clip(*span) for k in (-1, 1)]
        (_, here), below, above = (
            self.utilities_at(states.assign(**{variable: x}), available).linearized(self._cells)
            for x in (values, *ends)
        )
        scalars = list(self._layout.scalars.values())
        for _, loading in (below, above):
            moves, sizes = (abs(x).max(0).toarray().ravel() for x in (loading - here, here))
            if (moves > _JUMP * sizes)[scalars].any():
                raise InputError(
                    f"The utility jumps at a value of '{variable}', as with C({variable}) or a "
                    "condition, so it has no elasticity. Compare two values with predict."
                )
        widths = np.where(ends[0] == ends[1], np.inf, ends[1] - ends[0])
        scale = sparse.diags_array((values / widths).repeat(available.shape[1]))
        return scale @ (above[0] - below[0]), sparse.csr_array(scale @ (above[1] - below[1]))

    def _require_number(self, variable: str) -> None:
        if not is_numeric(self.variables[variable].levels):
            raise InputError(
                f"'{variable}' has labels, so it has no elasticity. Compare them with predict."
            )
        for state in self.states:
            if state.lag_of == variable:
                raise InputError(
                    f"'{state.name}' is the lag of '{variable}', so a change in one reaches the "
                    "other, which elasticities leave out. Use a counterfactual."
                )
