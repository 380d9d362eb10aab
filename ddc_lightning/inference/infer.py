"""After the fit: standard errors of the kind asked for, and what cannot have any."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.estimators.base import Fit, Model
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.estimators.optimal_weights import Linearization, basis
from ddc_lightning.inference.agreement import disagreements
from ddc_lightning.inference.approximation import Discrepancy, approximation_share, widened
from ddc_lightning.inference.bootstrap import full_bootstrap, moment_bootstrap
from ddc_lightning.inference.diagnostics import (
    collinear,
    deviance_ratio,
    lost_without,
    never_chosen,
    overidentification,
    separated,
)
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
_DIRECTIONS = 200
_FEW_STARTS, _POOR_FIT = 7, 5
_DISAGREEMENT = 1.5  # spread across starts, in standard errors
_FROM_LIKELIHOOD = {True: 1, False: 3}  # in standard errors, for efficient estimators and others


@dataclass(frozen=True, eq=False)
class Inference:
    uncertainty: Uncertainty
    sampling_errors: Tensor
    diagnostics: dict[str, Any]
    diverged: bool = False


def infer(
    fit: Fit,
    solution: Solution,
    kind: str,
    replicates: int,
    replicate: Callable[[np.ndarray, int], Tensor],
) -> Inference:
    """`replicate` serves the full bootstrap: see there."""
    model = fit.model
    problem, utility = model.problem, model.utility
    scalars = list(utility.layout.scalars.values())
    theta = fit.starts.theta[fit.members]
    unknown = Uncertainty.unknown(fit.cells, scalars)
    if not solution.converged:
        return Inference(unknown, unknown.std_errors, {})
    model.journal.announce("Computing standard errors")
    near = Linearization.at(problem, utility.layout, solution)
    moments = fit.moments or near.scoring_moments(fit.cells, basis(utility, fit, _DIRECTIONS))
    criterion = moments.criterion.near(fit.cells)
    members = responses(criterion, utility, theta)
    size = sum(member.effective_parameters for member in members) / len(members)
    diagnostics: dict[str, Any] = {
        "effective_parameters": size,
        "aic": 2 * size - 2 * solution.log_likelihood(problem.fit_counts),
    }
    if utility.is_parametric:
        jacobian = utility.derivatives(theta[:1])[0]
        diagnostics["overidentification"] = overidentification(near, jacobian)
    elif _may_be_stuck(fit) and (ratio := deviance_ratio(problem, solution)) > _POOR_FIT:
        model.journal.warnings.append(
            f"The network misses the observed choices by {ratio:.0f} times what noise explains. "
            "With so few starts it may be stuck in a poor local minimum: raise starts."
        )
    lost = torch.stack([member.unidentified for member in members]).double().mean(0) > 0.5
    diverged = _check_actions(model, fit, solution, lost)
    _warn_unidentified(model, lost)
    _warn_at_bound(fit)
    if kind == "none":
        return Inference(unknown, unknown.std_errors, diagnostics, diverged)
    covariance = moment_covariance(problem, moments, kind if kind in ANALYTIC else "expected")
    if kind in ANALYTIC:
        bhhh = kind == "bhhh" and moments.efficient
        uncertainty = analytic_uncertainty(covariance, members, bhhh, scalars, model.search.seed)
    else:
        errors = (
            moment_bootstrap(fit, moments, replicates)
            if kind == "bootstrap"
            else full_bootstrap(model, replicate, replicates)
        )
        uncertainty = Uncertainty.from_errors(errors, scalars) if len(errors) else unknown
    uncertainty.std_errors[lost] = torch.nan
    sampling_errors = uncertainty.std_errors
    if utility.is_parametric and not diverged:
        scoring = near.scoring_moments(fit.cells, jacobian.T) if fit.moments else moments
        limit = _FROM_LIKELIHOOD[moments.efficient] * sampling_errors
        _warn_far_from_likelihood(model, scoring.criterion, fit, limit)
    if utility.layout.functions:
        discrepancy = Discrepancy(utility.layout, fit.cells)
        best = utility.cells(theta[:1])[0]
        share = approximation_share(criterion, covariance, members[0], best, discrepancy)
        diagnostics["approximation_share"] = share
        uncertainty = widened(
            uncertainty, criterion, members, discrepancy, share, scalars, model.search.seed
        )
    if utility.is_parametric and len(fit.starts) > 1:
        model.journal.warnings += disagreements(utility, fit.starts, uncertainty.std_errors)
    _warn_disagreement(model, utility.cells(theta), uncertainty.std_errors)
    uncertainty.scalar_covariance[lost[scalars]] = torch.nan
    uncertainty.scalar_covariance[:, lost[scalars]] = torch.nan
    return Inference(uncertainty, sampling_errors, diagnostics, diverged)


def _may_be_stuck(fit: Fit) -> bool:
    """Return whether the starts are few, and no other confirms the best one's objective."""
    return len(fit.starts) < _FEW_STARTS and len(fit.starts.members("near_best")) < 2


def _check_actions(model: Model, fit: Fit, solution: Solution, lost: Tensor) -> bool:
    """Add to `lost` what rests on choices that are never made, and say if anything does."""
    problem, utility = model.problem, model.utility
    unused = never_chosen(problem)
    unmade = unused | separated(problem, utility, solution)
    if not unmade.any():
        return False
    theta = fit.starts.theta[fit.members[0]]
    more = lost_without(unmade, problem, utility, fit.cells, theta)
    if unused.any():
        names = ", ".join(f"'{a}'" for a, flag in zip(problem.actions, unused, strict=True) if flag)
        model.journal.warnings.append(
            f"Action {names} is never chosen, so the data put no floor under its utility. Drop it "
            "or make it unavailable."
        )
    elif more.any() and (more := more & ~collinear(problem, utility, fit.cells, theta)).any():
        model.journal.warnings.append(
            "A term predicts some choices perfectly, so the likelihood has no maximum. Drop it, "
            "merge its category with another, or make the unchosen action unavailable there."
        )
    lost |= more
    return bool(more.any())


def _scalar_names(model: Model, cells: Tensor) -> list[str]:
    """Return the quoted names of the scalars in a (C,) mask."""
    return [f"'{name}'" for name, cell in model.utility.layout.scalars.items() if cells[cell]]


def _warn_far_from_likelihood(model: Model, scores: Quadratic, fit: Fit, limit: Tensor) -> None:
    response = Response.of(scores, model.utility, fit.starts.theta[fit.members[0]])
    step = response.directions @ (response.slopes.T @ (scores.offset + scores.matrix @ fit.cells))
    names = _scalar_names(model, step.abs() > limit)
    if names and fit.converged:
        model.journal.warnings.append(
            f"Maximum likelihood would put {', '.join(names)} further away than the standard error "
            "allows. The first-stage probabilities are too rough, or the model is wrong. Use "
            "estimator=iterated."
        )


def _warn_disagreement(model: Model, members: Tensor, std_errors: Tensor) -> None:
    if len(members) < 2:
        return
    names = _scalar_names(model, members.std(0) > _DISAGREEMENT * std_errors)
    if names:
        model.journal.warnings.append(
            f"The starts disagree on {', '.join(names)} by more than the standard error allows, "
            "so the interval understates the doubt. Restrict the network, or use more starts."
        )


def _warn_unidentified(model: Model, lost: Tensor) -> None:
    names = _scalar_names(model, lost) + [
        f"{int(lost[function.cells].sum())} values of '{function.name}'"
        for function in model.utility.layout.functions
        if lost[function.cells].any()
    ]
    if names:
        model.journal.warnings.append(
            f"Not identified, and so given no standard error: {', '.join(names)}. Each is "
            "collinear with other terms, or has no effect on the observed choices. Drop a term or "
            "fix its value."
        )


def _warn_at_bound(fit: Fit) -> None:
    utility, theta = fit.model.utility, fit.starts.theta[fit.members[:1]]
    if (pressed := utility.at_bound(theta)[0] != 0).any():
        cells = utility.derivatives(theta)[0, pressed].any(0)
        fit.model.journal.warnings += [
            f"{name} is at its bound, {float(fit.cells[cell]):g}, which its standard error "
            "ignores. Check the bound, and the utility's specification."
            for name, cell in utility.layout.scalars.items()
            if cells[cell]
        ]
