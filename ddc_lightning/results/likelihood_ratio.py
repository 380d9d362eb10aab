"""Likelihood-ratio tests between estimates, where their statistic is χ²."""

from collections.abc import Mapping
from itertools import permutations
from typing import Any

import pandas as pd
from scipy import special

from ddc_lightning.results.mixture import MixtureResult
from ddc_lightning.results.nesting import free_scalars, is_nested
from ddc_lightning.results.result import Result

Run = Result | MixtureResult

_TEST_COLUMNS = ["restricted", "general", "statistic", "degrees_of_freedom", "p_value"]


def likelihood_ratio_tests(runs: Mapping[str, Run]) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each nested pair, and notes on the tests and on those that are missing."""
    notes, rows = [], []
    usable: dict[str, Any] = {}
    for label, run in runs.items():
        if reason := _untestable(run):
            notes += [f"No likelihood-ratio test for {label}: {reason}."] * (len(runs) > 1)
        else:
            usable[label] = run
    for (restricted, small), (general, large) in permutations(usable.items(), 2):
        statistic = 2 * (_joint_log_likelihood(large) - _joint_log_likelihood(small))
        if _is_joint(small) == _is_joint(large) and statistic > -1e-3 and is_nested(small, large):
            statistic = max(statistic, 0.0)
            freedom = len(free_scalars(large)) - len(free_scalars(small))
            rows.append(
                (restricted, general, statistic, freedom, special.chdtrc(freedom, statistic))
            )
            notes += _doubts(large)
    if len(usable) > 1 and not rows:
        notes.append(
            "No likelihood-ratio test: no model was found to be a special case of another, with "
            "the same data, shocks and transitions."
        )
    return pd.DataFrame(rows, columns=_TEST_COLUMNS), list(dict.fromkeys(notes))


def _untestable(run: Run) -> str | None:
    """Return why twice the gain in this run's likelihood would not be χ²."""
    if isinstance(run, MixtureResult):
        return "it has latent types"
    estimator, table = run.settings["estimator"], run.parameters
    is_maximum = estimator["name"] in ("iterated", "nfxp", "mpec") or estimator.get("iterate")
    reasons = {
        "it has a network": run.layout.functions or run.layout.corrections,
        "it did not converge": not run.converged,
        f"{estimator['name']} does not maximize the likelihood, as iterated does": not is_maximum,
        "an estimate is at its bound": "at_bound" in table and table["at_bound"].any(),
        "a parameter is not identified": len(run.draws) and table["std_error"].isna().any(),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _is_joint(result: Result) -> bool:
    return result.settings.get("transition_error") == "joint"


def _joint_log_likelihood(result: Result) -> float:
    return result.log_likelihood + result.diagnostics.get("transition_log_likelihood", 0)


def _doubts(large: Result) -> list[str]:
    moves = bool(large.problem.laws) and large.problem.beta > 0
    doubts = {
        "The test takes choices as independent, whatever the standard errors allow for.": (
            large.settings["errors"] not in ("expected", "bhhh", "none")
        ),
        "The test's p-value is too large if a restriction lies on a bound.": (
            large.layout.bounds.keys() - large.layout.fixed or large.layout.beta_cell is not None
        ),
        "The test's likelihood is that of the choices and the transitions together.": (
            moves and _is_joint(large)
        ),
        "The test takes the estimated transitions as known.": moves and not _is_joint(large),
    }
    return [doubt for doubt, holds in doubts.items() if holds]
