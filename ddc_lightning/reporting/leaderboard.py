"""Rank the jobs of a sweep by a criterion that needs no truth."""

from pathlib import Path
from typing import Any

import pandas as pd

from ddc_lightning.errors import InputError
from ddc_lightning.reporting.events import Trial, flat_settings, record_metrics, write_hparams
from ddc_lightning.reporting.folder import RunFolder
from ddc_lightning.results.tables import to_text, write_csv

LEADERBOARD_FILE = "leaderboard.csv"
_HELD_OUT = "held_out_log_likelihood"


def write_leaderboard(root: Path, runs: list[RunFolder]) -> str:
    """Write the table and every job's row of the HParams tab, and return the table as text."""
    records = [run.record() if run.finished else {} for run in runs]
    configs = [run.config() for run in runs]
    shared = set.intersection(*(set(config["overrides"]) for config in configs))
    rows = [
        {
            "job": run.path.relative_to(root).as_posix(),
            "settings": " ".join(text for text in config["overrides"] if text not in shared),
            **_outcome(run, record),
        }
        for run, config, record in zip(runs, configs, records, strict=True)
    ]
    table = _ranked(pd.DataFrame(rows))
    path = root / LEADERBOARD_FILE
    if path.exists() and b"rank,job,settings," not in path.read_bytes()[:30]:
        raise InputError(f"{path} was not written by a sweep. Move it away, and resume {root}.")
    write_csv(table, path)
    write_hparams(list(map(_trial, runs, configs, records, table.sort_index().to_dict("records"))))
    return _as_text(table)


def _outcome(run: RunFolder, record: dict[str, Any]) -> dict[str, Any]:
    diagnostics = record.get("diagnostics", {})
    if not record:
        status = "failed" if run.failure else "unfinished"
        reason = run.failure or "It was stopped or never began. Resume the sweep's folder."
    elif not record["converged"]:
        status, reason = "not converged", " ".join(record["warnings"])
    else:
        status, reason = "converged", ""
    return {
        "status": status,
        "data": record.get("choices_fingerprint"),
        **{key: diagnostics.get(key) for key in (_HELD_OUT, "aic", "effective_parameters")},
        "log_likelihood": record.get("log_likelihood"),
        "seconds": record.get("timings", {}).get("total"),
        "simulated": record.get("simulated"),
        "reason": reason,
    }


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Rank the converged jobs, each among those that fitted the same choices."""
    numbers = [_HELD_OUT, "aic", "effective_parameters", "log_likelihood", "seconds"]
    table = table.astype(dict.fromkeys(numbers, float))
    codes = pd.Series(pd.factorize(table["data"])[0] + 1, dtype="Int64")
    table["data"] = codes.mask(codes == 0)
    held_out = table[_HELD_OUT].notna().groupby(table["data"], dropna=False).transform("any")
    score = (-table[_HELD_OUT]).where(held_out, table["aic"]).where(table["status"] == "converged")
    table.insert(0, "rank", score.groupby(table["data"]).rank(method="min").astype("Int64"))
    return table.sort_values(["data", "rank"], kind="stable")


def _trial(
    run: RunFolder, config: dict[str, Any], record: dict[str, Any], row: dict[Any, Any]
) -> Trial:
    outcome = {
        "status": row["status"],
        "reason": row["reason"],
        "simulated": record.get("simulated"),
    }
    places = {f"result/{key}": float(row[key]) for key in ("rank", "data") if pd.notna(row[key])}
    place = run.path if run.finished else run.work
    return Trial(run.path, place, flat_settings(config | outcome), places | record_metrics(record))


def _as_text(table: pd.DataFrame) -> str:
    several = table["data"].nunique() > 1
    shown = table.drop(columns=["simulated", "reason", *["data"] * (not several)])
    shown = shown.dropna(axis="columns", how="all").round(1)
    shown = shown.astype({name: float for name in ("rank", "data") if name in shown})
    criterion = "AIC, lowest first"
    if table[_HELD_OUT].notna().any():
        criterion = "held-out log-likelihood" + ", or AIC where no unit is held out" * several
    title = f"Leaderboard{' on SIMULATED data' * bool(table['simulated'].any())}, by {criterion}."
    if several:
        title += " Jobs are ranked only against those with the same data."
    reasons = [
        f"Job {row.job}, {row.status}: {row.reason}" for row in table.itertuples() if row.reason
    ]
    return "\n\n".join([title, to_text(shown), *reasons])
