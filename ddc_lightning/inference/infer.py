"""After the fit: standard errors of the kind asked for, and what cannot have any."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.estimators.base import Fit
from ddc_lightning.estimators.kernel_error import moves_log_likelihood
from ddc_lightning.estimators.moments import Moments
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.estimators.rounds import Scoring
from ddc_lightning.inference import doubts
from ddc_lightning.inference.agreement import disagreements
from ddc_lightning.inference.approximation import Discrepancy, approximation_share, widened
from ddc_lightning.inference.bootstrap import full_bootstrap, moment_bootstrap
from ddc_lightning.inference.diagnostics import overidentification
from ddc_lightning.inference.identification import identification
from ddc_lightning.inference.linearity import linearity
from ddc_lightning.inference.members import band_members, has_weights, smoothing, spread, steadiness
from ddc_lightning.inference.transitions import KernelUncertainty
from ddc_lightning.inference.uncertainty import (
    ANALYTIC,
    Response,
    Uncertainty,
    analytic_uncertainty,
    moment_covariance,
    responses,
)
from ddc_lightning.mdp.bellman import Solution

ERRORS = (*ANALYTIC, "bootstrap", "full_bootstrap", "none")
OVER_UNITS = ("cluster", "bootstrap", "full_bootstrap")
_FROM_LIKELIHOOD = {True: 1, False: 3}  # in standard errors, for efficient estimators and others
Replicate = Callable[[np.ndarray, int], Tensor]


@dataclass(eq=False)
class Inference:
    uncertainty: Uncertainty
    sampling_errors: Tensor
    moments: Moments | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    diverged: bool = False
    degrees_of_freedom: float = math.inf
    kernel_draws: list[np.ndarray] = field(default_factory=list)


def infer(
    fit: Fit, solution: Solution, kind: str, replicates: int, replicate: Replicate
) -> Inference:
    """`replicate` serves the full bootstrap: see there."""
    model, warnings = fit.model, fit.model.journal.warnings
    problem, utility, layout = model.problem, model.utility, model.utility.layout
    scalars, theta = list(layout.scalars.values()), fit.starts.theta[fit.members]
    unknown = Uncertainty.unknown(fit.cells, scalars)
    found = Inference(unknown, unknown.std_errors)
    if not solution.converged:
        return found
    model.journal.announce("Computing standard errors")
    near = Linearization.at(problem, layout, solution)
    moments = found.moments = fit.moments or Scoring().moments(fit, near, fit.cells)
    members = responses(moments.criterion.near(fit.cells), fit)
    found.diagnostics = _fit_diagnostics(fit, solution, near, members)
    lost = _unidentified(found, fit, solution, near, members)
    warnings += doubts.at_bounds(fit) + doubts.missed_shares(problem, solution.policy)
    if not utility.is_parametric:
        warnings += doubts.stuck(fit, solution)
    if kind == "none":
        return found

    kernel = KernelUncertainty(model, near, moments)
    of_choices = moment_covariance(problem, moments, kind if kind in ANALYTIC else "expected")
    covariance = of_choices + kernel.covariance
    if kind in ANALYTIC:
        bhhh = (
            of_choices + kernel.refitted_covariance
            if kind == "bhhh" and moments.efficient
            else None
        )
        uncertainty = analytic_uncertainty(covariance, members, bhhh, scalars, model.search.seed)
    else:
        errors = (
            moment_bootstrap(fit, moments, kernel.covariance, replicates)
            if kind == "bootstrap"
            else full_bootstrap(model, replicate, replicates)
        )
        uncertainty = Uncertainty.from_errors(errors, scalars) if len(errors) else unknown
    if kind in OVER_UNITS and problem.panel is not None:
        found.degrees_of_freedom = max(1.0, problem.panel.effective_units - 1)
        warnings += doubts.few_units(problem.panel.effective_units)
    found.kernel_draws = kernel.draws(uncertainty.errors, fit.cells, members[0], of_choices)
    uncertainty.std_errors[lost] = torch.nan
    found.sampling_errors = uncertainty.std_errors
    if utility.is_parametric and fit.converged and not (fit.is_maximum or found.diverged):
        scoring = Scoring().moments(fit, near, fit.cells) if fit.moments else moments
        limit = _FROM_LIKELIHOOD[moments.efficient] * found.sampling_errors
        warnings += doubts.far_from_likelihood(fit, scoring.criterion, limit)
    if layout.functions:
        criterion, discrepancy = moments.criterion.near(fit.cells), Discrepancy(layout, fit.cells)
        best = utility.cells(fit.starts.theta[band_members(fit)[0][:1]])[0]
        share = approximation_share(criterion, covariance, members[0], best, discrepancy)
        found.diagnostics["approximation_share"] = share
        uncertainty = widened(
            uncertainty,
            criterion,
            members,
            discrepancy,
            share,
            spread(fit),
            scalars,
            model.search.seed,
        )
        most = found.degrees_of_freedom if kind == "cluster" else math.inf
        found.diagnostics["linearity"] = {
            function.name: linearity(fit, function, criterion, covariance, most)
            for function in layout.functions
        }
    if utility.is_parametric and len(fit.starts) > 1:
        warnings += disagreements(utility, fit.starts, uncertainty.std_errors)
    if has_weights(fit):  # their disagreement is then part of the standard errors
        noise, noisy = steadiness(fit, uncertainty.std_errors)
        found.diagnostics |= noise
        warnings += noisy
    else:
        warnings += doubts.members_disagree(layout, utility.cells(theta), uncertainty.std_errors)
    uncertainty.scalar_covariance[lost[scalars]] = torch.nan
    uncertainty.scalar_covariance[:, lost[scalars]] = torch.nan
    found.uncertainty = uncertainty
    return found


def _fit_diagnostics(
    fit: Fit, solution: Solution, near: Linearization, members: list[Response]
) -> dict[str, Any]:
    model, problem = fit.model, fit.model.problem
    size = sum(member.weight * member.effective_parameters for member in members)
    diagnostics: dict[str, Any] = {"effective_parameters": size} | smoothing(fit)
    of_moves = moves_log_likelihood(problem)
    log_likelihood = solution.log_likelihood(problem.fit_counts) + of_moves
    diagnostics["aic"] = 2 * (diagnostics["effective_parameters"] - log_likelihood)
    if model.joint:
        diagnostics["transition_log_likelihood"] = of_moves
    if model.utility.is_parametric:
        jacobian = model.utility.derivatives(fit.starts.theta[fit.members[:1]])[0]
        kernel = bool(problem.laws) and model.transition_error != "ignore" and solution.beta > 0
        diagnostics["overidentification"] = overidentification(near, jacobian, kernel)
    return diagnostics


def _unidentified(
    found: Inference, fit: Fit, solution: Solution, near: Linearization, members: list[Response]
) -> Tensor:
    """Return the (C,) cells that get no standard error, and say why."""
    utility, reasons = fit.model.utility, []
    lost = torch.stack([member.unidentified for member in members]).double().mean(0) > 0.5
    unbounded, warnings = doubts.unbounded(fit, solution)
    found.diverged = bool(unbounded.any())
    if not found.diverged and (lost.any() or not utility.is_parametric):
        checked = identification(near, utility, fit.starts.theta[fit.members[0]])
        lost, reasons = lost | checked.lost, checked.reasons
        if checked.by_shape:
            found.diagnostics["identified_by_shape"] = checked.by_shape
    lost |= unbounded
    fit.model.journal.warnings += warnings + doubts.unidentified(utility.layout, lost, reasons)
    return lost
