"""Latent types from end to end: EM, an estimate for each type, and a bootstrap of both."""

import math
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.errors import ConvergenceError, InputError
from ddc_lightning.estimation.options import REPLICATES, Options
from ddc_lightning.estimation.pipeline import one_type
from ddc_lightning.estimation.specification import Specification
from ddc_lightning.estimators.base import Model
from ddc_lightning.estimators.journal import Journal
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.first_stage.latent_types import Classification, TypeClassifier
from ddc_lightning.inference.bootstrap import full_bootstrap, refit
from ddc_lightning.inference.discount import bounded_draws
from ddc_lightning.inference.uncertainty import Uncertainty, require_panel
from ddc_lightning.limits import require_within
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.results.mixture import MixtureResult
from ddc_lightning.results.result import Result
from ddc_lightning.utility.base import Utility

_NETWORK_REPLICATES = 20
_PURPOSE = "Estimating types"
_FEWEST_UNITS = 2  # in a type, in expectation
# These take a type's counts for a sample, which weighted counts are not.
_NOT_FOR_TYPES = ("aic", "overidentification", "held_out_log_likelihood", "held_out_observations")


def several_types(
    specification: Specification, options: Options, model: Model
) -> Stages[MixtureResult]:
    began, seconds = perf_counter(), specification.data.first_stage_seconds
    problem, utility, announce = model.problem, model.utility, model.journal.announce
    panel = require_panel(problem, _PURPOSE)
    if options.types * _FEWEST_UNITS > panel.weights.sum():
        raise InputError(f"types={options.types} needs more units than the panel has. Lower it.")
    require_within("types", options.types)
    if "share" in utility.layout.scalars:
        raise InputError("With types, the name 'share' is taken by their shares. Rename that term.")
    classifier, candidates = TypeClassifier(problem, panel), []
    for n_types in range(1, options.types + 1):
        announce(f"Sorting the units into {n_types} of {options.types} types")
        candidates.append(classifier.search(n_types, options.seed))
    found, selection = candidates[-1], classifier.comparison(candidates)
    classified = perf_counter()

    # A type's own errors serve only to find what its data do not identify.
    errors = "none" if options.errors == "none" else "expected"
    types = []
    for k in range(options.types):
        own = Model(
            _problem_of_type(problem, found, k),
            utility,
            model.search,
            Journal(announce),
            f"type {k} ",
        )
        types.append((yield from one_type(specification, replace(options, errors=errors), own)))
    fitted = perf_counter()
    # An idle type with p parameters gains a little by chance: allow 3 deviations of a χ²(p).
    distinct = found.fit - candidates[-2].fit > 3 * math.sqrt(2 * selection["parameters"][0] + 2)
    doubts = _doubts(found, selection, distinct)
    warnings = doubts + [
        f"Type {k}: {text}" for k, part in enumerate(types) for text in part.warnings
    ]
    settings = {"errors": "none"}
    draws = torch.empty(0)
    if options.errors != "none" and distinct:
        usual = REPLICATES if utility.is_parametric else _NETWORK_REPLICATES
        replicates = options.replicates or usual
        draws = _bootstrap(specification, options, model, found, types, replicates)
        warnings += model.journal.warnings
        settings = {"errors": "full_bootstrap"}
    sizes = [options.types, *(len(part.cells) for part in types)]
    share_errors, *cell_errors = draws.to(problem.counts).view(-1, sum(sizes)).split(sizes, 1)

    policies = torch.stack([part.policy for part in types]).cpu().numpy()
    scores = classifier.unit_log_likelihoods(found.shares, policies)
    diagnostics: dict[str, Any] = {
        "em_iterations": found.iterations,
        "em_converged": found.converged,
        "certainty": float(np.average(found.posterior.max(1), weights=panel.weights)),
    }
    if all("effective_parameters" in part.diagnostics for part in types):
        size = sum(1 + part.diagnostics["effective_parameters"] for part in types) - 1
        diagnostics |= {"effective_parameters": size, "aic": 2 * (size - panel.weights @ scores)}
    if not panel.weights.all():
        diagnostics["held_out_log_likelihood"] = float(scores[panel.weights == 0].sum())
    sorted_well = distinct and found.converged
    types = [
        replace(
            _with_errors(part, utility, errors, settings),
            converged=sorted_well and part.converged,
            warnings=doubts + part.warnings,
        )
        for part, errors in zip(types, cell_errors, strict=True)
    ]
    return MixtureResult(
        types=types,
        shares=found.shares,
        share_draws=found.shares + share_errors.cpu().numpy(),
        posterior=pd.DataFrame(found.posterior, pd.Index(panel.labels, name="unit")).add_prefix(
            "type_"
        ),
        selection=selection,
        converged=all(part.converged for part in types),
        log_likelihood=float(panel.weights @ scores),
        timings={
            "first_stage": seconds + classified - began,
            **{key: sum(part.timings[key] for part in types) for key in ("duals", "optimization")},
            "inference": perf_counter() - fitted + sum(part.timings["inference"] for part in types),
            "total": seconds + perf_counter() - began,
        },
        diagnostics=diagnostics,
        warnings=warnings,
    )


def _problem_of_type(problem: Problem, found: Classification, k: int) -> Problem:
    panel = require_panel(problem, _PURPOSE)
    panel = panel.reweighted(panel.weights * found.posterior[:, k])
    if panel.weights.sum() < _FEWEST_UNITS:
        raise InputError(
            f"The data do not support {len(found.shares)} types: EM leaves one of them with fewer "
            f"than {_FEWEST_UNITS} units. Lower types."
        )
    return problem.replace(counts=panel.counts(*problem.shape), panel=panel, ccp=found.ccp[k])


def _doubts(found: Classification, selection: pd.DataFrame, distinct: bool) -> list[str]:
    n_types, preferred = len(found.shares), selection.set_index("types")["bic"].idxmin()
    doubts = []
    if not distinct:
        doubts.append(
            f"The choices do not tell {n_types} types apart: {n_types - 1} would predict them as "
            "well. The shares are not identified, and nothing has a standard error. Lower types."
        )
    elif preferred < n_types:
        doubts.append(f"BIC prefers types={preferred} to types={n_types}. Compare the two.")
    if not found.converged:
        doubts.append(f"EM had not settled after {found.iterations:,} iterations. Lower types.")
    return doubts


def _bootstrap(
    specification: Specification,
    options: Options,
    model: Model,
    found: Classification,
    types: list[Result],
    replicates: int,
) -> Tensor:
    """Return the replicates' errors: in the K shares, then in each type's cells."""

    def error(weights: np.ndarray, number: int) -> Tensor:
        problem, utility = specification.resampled(weights)
        again = TypeClassifier(problem, require_panel(problem, _PURPOSE)).follow(found)
        if not again.converged:
            raise ConvergenceError("EM did not settle on a resample.")
        errors = [torch.from_numpy(again.shares - found.shares)]
        for k, part in enumerate(types):  # one member of the ensemble, each in its turn
            member, first = (
                number % len(part.member_numbers),
                next(iter(part.stage_starts.values())),
            )
            own = Model(_problem_of_type(problem, again, k), utility, model.search)
            fit = refit(options.estimator, own, first[first.numbers == part.member_numbers[member]])
            errors.append((fit.cells - part.member_cells[member]).cpu())
        return torch.cat(errors)

    return full_bootstrap(model, error, replicates)


def _with_errors(
    part: Result, utility: Utility, errors: Tensor, settings: dict[str, str]
) -> Result:
    scalars = list(part.layout.scalars.values())
    uncertainty = (
        Uncertainty.from_errors(errors, scalars)
        if len(errors)
        else Uncertainty.unknown(part.cells, scalars)
    )
    # A bootstrap cannot see what a network fails to draw. NaN marks what is not identified.
    approximation = (part.std_errors**2 - part.sampling_errors**2).clamp(min=0)
    covariance = uncertainty.scalar_covariance + approximation[scalars].diag()
    return replace(
        part,
        std_errors=(uncertainty.std_errors**2 + approximation).sqrt(),
        sampling_errors=uncertainty.std_errors.masked_fill(approximation.isnan(), torch.nan),
        draws=bounded_draws(utility, part.cells + uncertainty.errors),
        scalar_covariance=covariance.masked_fill(part.scalar_covariance.isnan(), torch.nan),
        settings=part.settings | settings,
        diagnostics={k: v for k, v in part.diagnostics.items() if k not in _NOT_FOR_TYPES},
    )
