"""Reasons to doubt an estimate, which are the same for every estimator."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from scipy import special
from torch import Tensor

from ddc_lightning.errors import ConvergenceError
from ddc_lightning.estimators.base import Fit
from ddc_lightning.estimators.descent import complete
from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.journal import Journal
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.estimators.projections import fitted_states
from ddc_lightning.estimators.rounds import rounds
from ddc_lightning.inference.diagnostics import (
    collinear,
    deviance_ratio,
    lost_without,
    never_chosen,
    separated,
)
from ddc_lightning.inference.identification import names_of
from ddc_lightning.mdp.bellman import Solution
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.layout import Layout

_FEW_STARTS, _POOR_FIT = 7, 5
_DISAGREEMENT = 1.5  # spread across starts, in standard errors
_MISSED_SHARE, _MISSED_ERRORS = 0.05, 5
_BENT_ERRORS, _REJECTED = 2, 1e-3
FEW_UNITS = 30


def stuck(fit: Fit, solution: Solution) -> list[str]:
    """Doubt a network's poor fit if its starts are few, and no other confirms the best one."""
    alone = len(fit.starts) < _FEW_STARTS and len(fit.starts.members("near_best")) < 2
    if not alone or (ratio := deviance_ratio(fit.model.problem, solution)) <= _POOR_FIT:
        return []
    return [
        f"The network misses the observed choices by {ratio:.0f} times what noise explains. "
        "With so few starts it may be stuck in a poor local minimum: raise starts."
    ]


def missed_shares(problem: Problem, policy: Tensor) -> list[str]:
    """Name the actions whose share is missed by five points, or by half, and not by chance."""
    counts = problem.fit_counts
    visits, total = counts.sum(1), counts.sum()
    observed, predicted = counts.sum(0) / total, visits @ policy / total
    gap, larger = (observed - predicted).abs(), torch.maximum(observed, predicted)
    noise = torch.maximum(
        visits @ (policy * (1 - policy)), total * observed * (1 - observed)
    ).sqrt()
    gross = (gap > (larger / 2).clamp(max=_MISSED_SHARE)) & (gap * total > _MISSED_ERRORS * noise)
    misses = [
        f"'{problem.actions[a]}' has {observed[a]:.1%} and is given {predicted[a]:.1%}"
        for a in gross.nonzero()[:, 0].tolist()
    ]
    remedy = "Give these actions a constant, and check their labels, data.available and data.ends."
    return [f"The fit misses the observed shares: {'; '.join(misses)}. {remedy}"] * bool(misses)


def unbounded(fit: Fit, solution: Solution) -> tuple[Tensor, list[str]]:
    """Return the (C,) cells that rest on choices that are never made, and the warning."""
    problem, utility = fit.model.problem, fit.model.utility
    theta, unused = fit.starts.theta[fit.members[0]], never_chosen(problem)
    unmade = unused | separated(problem, utility, solution)
    if not unmade.any() and utility.is_parametric and not fit.is_maximum:
        unmade = _separated_at_maximum(fit)
    if not unmade.any():
        return torch.zeros_like(fit.cells, dtype=torch.bool), []
    lost = lost_without(unmade, problem, utility, fit.cells, theta)
    if unused.any():
        names = ", ".join(f"'{a}'" for a, flag in zip(problem.actions, unused, strict=True) if flag)
        return lost, [
            f"Action {names} is never chosen, so the data put no floor under its utility. Drop it "
            "or make it unavailable."
        ]
    if lost.any():
        lost &= ~collinear(problem, utility, fit.cells, theta)
    return lost, [
        "A term predicts some choices perfectly, so the likelihood has no maximum. Drop it, "
        "merge its category with another, or make the unchosen action unavailable there."
    ] * bool(lost.any())


def _separated_at_maximum(fit: Fit) -> Tensor:
    """Smoothed probabilities hide perfect prediction, so climb the likelihood where it is possible.

    It is impossible if the choices that are made identify every parameter among themselves.
    """
    model, theta = fit.model, fit.starts.theta[fit.members[0]]
    problem, utility = model.problem, model.utility
    unseen = problem.available & problem.fit_counts.any(1, keepdim=True) & (problem.counts == 0)
    with suppress(ConvergenceError):
        if unseen.any() and lost_without(unseen, problem, utility, fit.cells, theta).any():
            search = replace(model.search, optimizer="lm")
            aside = replace(model, search=search, journal=Journal(), transition_error="ignore")
            best = complete(rounds(aside.combine(fit.starts[fit.members[:1]])))
            return separated(problem, utility, aside.solve(best.cells).checked())
    return torch.zeros_like(unseen)


def far_from_likelihood(fit: Fit, scores: Quadratic, limit: Tensor) -> list[str]:
    """Doubt the scalars that a step toward the likelihood's maximum would move past `limit`."""
    utility, theta = fit.model.utility, fit.starts.theta[fit.members[:1]]
    pressed = utility.at_bound(theta)[0] != 0
    directions = utility.derivatives(theta)[0, ~pressed].T
    slopes = scores.matrix @ directions
    root = inverse_root(slopes.T @ slopes, scores.sizes @ directions.square())[0]
    step = directions @ root @ root.T @ (slopes.T @ scores.at_cells(fit.cells))
    names = names_of(utility.layout, step.abs() > limit)
    return [
        f"Maximum likelihood would put {', '.join(names)} further away than the standard error "
        "allows. The first-stage probabilities are too rough, or the model is wrong. Use "
        "estimator=iterated."
    ] * bool(names)


def bent_transitions(fit: Fit, diagnostics: dict[str, Any], std_errors: Tensor) -> list[str]:
    """Doubt a joint estimate that is far from the two-step one, if the data reject the model.

    Under the model, twice what the moves lose is at most χ², with a degree of freedom for each
    free choice probability.
    """
    problem = fit.model.problem
    states = fitted_states(problem)
    freedom = int(problem.available[states].sum()) - len(states)
    p_value = special.chdtrc(freedom, max(0, -2 * diagnostics["transition_log_likelihood"]))
    if test := diagnostics.get("overidentification"):
        p_value = min(p_value, test["p_value"])
    names = [
        f"'{name}'"
        for name, cell in fit.model.utility.layout.scalars.items()
        if abs(fit.cells[cell] - diagnostics["two_step"][name]) > _BENT_ERRORS * std_errors[cell]
    ]
    return [
        f"The data reject the model, and the joint fit has bent the transitions to make up for it, "
        f"which moves {', '.join(names)}. Look for a missing term or state variable, and compare "
        "transition_error=two_step."
    ] * bool(names and p_value < _REJECTED)


def members_disagree(layout: Layout, members: Tensor, std_errors: Tensor) -> list[str]:
    if len(members) < 2:
        return []
    wide = members.std(0) > _DISAGREEMENT * std_errors
    names = [f"'{name}'" for name, cell in layout.scalars.items() if wide[cell]]
    return [
        f"The starts disagree on {', '.join(names)} by more than the standard error allows, "
        "so the interval understates the doubt. Restrict the network, or use more starts."
    ] * bool(names)


def unidentified(layout: Layout, lost: Tensor, reasons: list[str]) -> list[str]:
    names = [f"'{name}'" for name, cell in layout.scalars.items() if lost[cell]] + [
        f"{int(lost[function.cells].sum())} values of '{function.name}'"
        for function in layout.functions
        if lost[function.cells].any()
    ]
    why = " ".join(reasons) or (
        "Each is collinear with other terms, or has no effect on the observed choices. Drop a term "
        "or fix its value."
    )
    return [f"Not identified, and so given no standard error: {', '.join(names)}. {why}"] * bool(
        names
    )


def at_bounds(fit: Fit) -> list[str]:
    utility, theta = fit.model.utility, fit.starts.theta[fit.members[:1]]
    if not (pressed := utility.at_bound(theta)[0] != 0).any():
        return []
    cells = utility.derivatives(theta)[0, pressed].any(0)
    return [
        f"{name} is at its bound, {float(fit.cells[cell]):g}, which its standard error ignores. "
        "Check the bound, and the utility's specification."
        for name, cell in utility.layout.scalars.items()
        if cells[cell]
    ]


def few_units(units: float) -> list[str]:
    return [
        f"The standard errors rest on few units: as many as {units:.0f} of equal size, where "
        f"{FEW_UNITS} are advised. The intervals are widened for that, and are still rough."
    ] * (round(units) < FEW_UNITS)
