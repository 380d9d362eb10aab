"""The run folder of a mixture: its own tables and report, and a subfolder for each type."""

from pathlib import Path
from typing import Any

from ddc_lightning.reporting.outputs import write_result
from ddc_lightning.reporting.record import answers, strict_json, to_json
from ddc_lightning.reporting.report import REPORT_FILE, mixture_html
from ddc_lightning.results.mixture import MixtureResult
from ddc_lightning.results.result import RESULT_FILE
from ddc_lightning.results.tables import write_tables
from ddc_lightning.storage.archive import FORMAT_VERSION
from ddc_lightning.storage.atomic import write_text

_OWN_FIELDS = "converged simulated log_likelihood timings diagnostics warnings"


def type_folder(folder: Path, number: int) -> Path:
    return folder / f"type_{number}"


def write_mixture(result: MixtureResult, folder: Path, config: dict[str, Any]) -> dict[str, bytes]:
    """Write every file but the top results.json, and return the figures by type and file stem."""
    result.save(folder / RESULT_FILE)
    tables = {"parameters": result.parameters, "posterior": result.posterior}
    write_tables({stem: t.reset_index() for stem, t in tables.items()}, folder, result.simulated)
    drawn = {}
    for number, part in enumerate(result.types):
        place = type_folder(folder, number)
        drawn[place.name] = write_result(part, place, config)
        write_text(place / "results.json", to_json(part))
    write_text(folder / REPORT_FILE, mixture_html(result, drawn, config))
    return {f"{name}/{stem}": png for name in drawn for stem, png in drawn[name].items()}


def mixture_json(result: MixtureResult, **more: Any) -> str:
    """Return results.json. Objectives and counts of work are sums over the types."""
    types, total = result.types, result.n_observations
    record = {
        "format_version": FORMAT_VERSION,
        **{key: getattr(result, key) for key in _OWN_FIELDS.split()},
        **{key: sum(getattr(part, key) for part in types) for key in ("objective", "iterations")},
        "n_states": types[0].problem.n_states,
        "n_observations": int(total) if total.is_integer() else total,
        "parameters": result.parameters.to_dict("index"),
        **answers(result),
        "fixed_points": {
            key: sum(part.fixed_points[key] for part in types) for key in types[0].fixed_points
        },
        "duals_from_cache": all(part.duals_from_cache for part in types),
        "selection": result.selection.to_dict("records"),
        "first_stage": types[0].first_stage,
        "settings": types[0].settings,
    }
    return strict_json(record | more)
