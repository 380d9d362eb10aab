"""The content of results.json."""

import json
import math
from typing import Any

from ddc_lightning.results.answers import Answers
from ddc_lightning.results.result import Result
from ddc_lightning.storage.archive import FORMAT_VERSION


def to_json(result: Result, **more: Any) -> str:
    total = result.problem.n_observations
    record = {
        "format_version": FORMAT_VERSION,
        "converged": result.converged,
        "simulated": result.simulated,
        "objective": result.objective,
        "log_likelihood": result.log_likelihood,
        "n_states": result.problem.n_states,
        "n_observations": int(total) if total.is_integer() else total,
        "parameters": result.parameters.to_dict("index"),
        **answers(result),
        "iterations": result.iterations,
        "fixed_points": result.fixed_points,
        "duals_from_cache": result.duals_from_cache,
        "timings": result.timings,
        "stages": result.stages.to_dict("records"),
        "choice_shares": result.choice_shares.to_dict("index"),
        "diagnostics": result.diagnostics,
        "first_stage": result.first_stage,
        "warnings": result.warnings,
        "settings": result.settings,
    }
    return strict_json(record | more)


def answers(result: Answers) -> dict[str, Any]:
    """Return derived by name, and elasticities by variable, kind of change and action."""
    record: dict[str, Any] = {}
    for key, table in result.answers.items():
        levels = ["name"] if key == "derived" else ["variable", "change", "action"]
        for row in table.to_dict("records"):
            place = record.setdefault(key, {})
            for level in levels:
                place = place.setdefault(row.pop(level), {})
            place |= row
    return record


def strict_json(record: dict[str, Any]) -> str:
    return json.dumps(_strict(record), indent=2, allow_nan=False) + "\n"


def _strict(node: Any) -> Any:
    if hasattr(node, "tolist"):
        node = node.tolist()
    if isinstance(node, dict):
        return {key: _strict(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_strict(value) for value in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node
