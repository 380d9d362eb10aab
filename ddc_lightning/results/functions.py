"""The table of an estimated function: its values, its bands, and where the data lie."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ddc_lightning.errors import require_choice
from ddc_lightning.utility.grid import interpolation
from ddc_lightning.utility.layout import Function

if TYPE_CHECKING:
    from ddc_lightning.results.result import Result

SPARSE_VISITS = 30
_LEVEL = 0.95


def function_table(result: "Result", function: Function) -> pd.DataFrame:
    columns = result._estimates(function.cells)
    size = len(function.inputs)
    estimate, error = columns["estimate"], columns["std_error"]
    columns["lower"], columns["upper"] = _restricted(function, columns["lower"], columns["upper"])
    if function.name in result.truth:
        columns["truth"] = np.full(size, np.nan)
        columns["truth"][function.row_of_state] = result.truth[function.name]
    columns["std_error"] = columns.pop("std_error")
    columns["sampling_error"] = result.sampling_errors[function.cells].cpu().numpy()
    members = result.member_cells[:, function.cells].cpu().numpy()
    columns["start_min"], columns["start_max"] = members.min(0), members.max(0)
    visits = result.problem.fit_counts.sum(1).cpu().numpy()
    columns["visits"] = np.bincount(function.row_of_state, visits, size)
    columns["sparse"] = columns["visits"] < SPARSE_VISITS
    reach = error * _largest_deviation(result.draws[:, function.cells].cpu().numpy(), error)
    lower, upper = _restricted(function, estimate - reach, estimate + reach)
    columns["simultaneous_lower"] = np.minimum(lower, columns["lower"])
    columns["simultaneous_upper"] = np.maximum(upper, columns["upper"])
    inputs = function.inputs.rename(columns={name: f"{name}_input" for name in columns})
    return pd.concat([inputs, pd.DataFrame(columns)], axis=1)


def function_at(result: "Result", name: str, inputs: pd.DataFrame) -> pd.DataFrame:
    """Return a function and its pointwise band at any rows, interpolated from its table."""
    functions = {function.name: function for function in result.layout.functions}
    require_choice("function", name, functions)
    table = result.functions[name][["estimate", "std_error", "lower", "upper"]]
    shares = interpolation(functions[name].inputs, inputs)
    return pd.DataFrame(shares @ table.to_numpy(), inputs.index, table.columns)


def network_lines(result: "Result") -> list[str]:
    """Say what smoothing the data chose, how steady the ensemble is, and what is nonlinear."""
    found, lines = result.diagnostics, []
    if weights := found.get("smoothing"):
        shown = [f"{rung} ({weight:.0%})" for rung, weight in weights.items() if weight >= 0.05]
        lines.append(f"Smoothing, weighted by the data: {', '.join(shown)}.")
    if (noise := found.get("ensemble_noise")) is not None:
        lines.append(f"Another seed would move the estimate by about {noise:.2f} standard errors.")
    for name, test in found.get("linearity", {}).items():
        if test is not None:
            chance = "p < 0.001" if test["p_value"] < 0.001 else f"p = {test['p_value']:.3f}"
            verdict = "rejected" if test["p_value"] < 1 - _LEVEL else "not rejected"
            lines.append(f"That '{name}' is linear, as in model=linear, is {verdict} ({chance}).")
    return lines


def _largest_deviation(draws: np.ndarray, errors: np.ndarray) -> float:
    """Return the number of standard errors within which 95% of the draws stay everywhere."""
    varying = errors > 0
    if not len(draws) or not varying.any():
        return np.nan if not len(draws) else 0.0
    deviations = np.abs(draws - draws.mean(0))[:, varying] / errors[varying]
    return float(np.quantile(deviations.max(1), _LEVEL))


def _restricted(function: Function, *edges: np.ndarray) -> np.ndarray:
    """Give the edges of a band the function's own shape.

    Clipping loses no coverage. Sorting an edge of a monotone function's band can only shorten the
    band, and keeps inside it any monotone function that was (Chernozhukov, Fernández-Val and
    Galichon, 2009).
    """
    groups = np.reshape(edges, (len(edges), -1, function.n_levels))
    if function.direction and function.zero_level is not None:
        side = function.direction * np.sign(np.arange(function.n_levels) - function.zero_level)
        groups = side * (side * groups).clip(0)
    if function.nonnegative:
        groups = groups.clip(0)
    if function.direction:
        ordered = function.direction * np.sort(function.direction * groups)
        groups = np.where(np.isnan(groups).any(-1, keepdims=True), groups, ordered)
    return groups.reshape(len(edges), -1) + 0.0  # turns −0 into 0
