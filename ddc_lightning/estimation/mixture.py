"""Latent types from end to end: sort the units, estimate each type, then EM and its errors."""

import math
from contextlib import suppress
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.errors import ConvergenceError, InputError
from ddc_lightning.estimation.options import NETWORK_STARTS, REPLICATES, Options
from ddc_lightning.estimation.pipeline import cut_short, result_of
from ddc_lightning.estimation.specification import Specification
from ddc_lightning.estimation.type_fits import (
    FEWEST_UNITS,
    TypeFits,
    problem_of_type,
    refitted,
    structural_em,
)
from ddc_lightning.estimation.type_search import Sorting, sort_units
from ddc_lightning.estimators.base import Model
from ddc_lightning.estimators.descent import complete
from ddc_lightning.estimators.journal import Journal
from ddc_lightning.estimators.kernel_error import moves_log_likelihood
from ddc_lightning.estimators.stage import Effort, Stages, Stopped
from ddc_lightning.inference.bootstrap import full_bootstrap
from ddc_lightning.inference.discount import bounded_draws
from ddc_lightning.inference.identification import names_of
from ddc_lightning.inference.mixture_likelihood import PURPOSE
from ddc_lightning.inference.transitions import law_draws
from ddc_lightning.inference.uncertainty import Uncertainty, from_root, require_panel
from ddc_lightning.limits import require_within
from ddc_lightning.results.mixture import MixtureResult
from ddc_lightning.results.result import Result

_NETWORK_REPLICATES = 20
# These take a type's counts for a sample, which weighted counts are not.
_NOT_FOR_TYPES = ("aic", "overidentification", "held_out_log_likelihood", "held_out_observations")


def several_types(
    specification: Specification, options: Options, model: Model
) -> Stages[MixtureResult]:
    began, seconds = perf_counter(), specification.data.first_stage_seconds
    panel = require_panel(model.problem, PURPOSE)
    _check_request(model, options.types)
    sorting, fitted = yield from _fitted(options, model)
    selection, distinct = sorting.selection, sorting.distinct
    likelihood = fitted.likelihood(False)
    order = (-(torch.from_numpy(panel.weights) @ likelihood.origin.prior)).argsort(stable=True)
    odds = torch.nn.functional.pad(fitted.odds, (0, 0, 1, 0))[order]
    fitted = replace(fitted, fits=[fitted.fits[k] for k in order], odds=odds[1:] - odds[0])
    now, ended = likelihood.origin, perf_counter()
    prior, posterior = (x[:, order].cpu().numpy() for x in (now.prior, now.posterior))
    shares, of_units = np.average(prior, 0, panel.weights), now.of_units.cpu().numpy()

    # A type's own errors take the types as known. They serve as a base for the real ones.
    own = replace(options, errors="none" if options.errors == "none" else "expected")
    types = [result_of(specification, own, fit, ended) for fit in fitted.fits]
    size = (
        sum(part.diagnostics.get("effective_parameters", math.nan) for part in types)
        + fitted.odds.numel()
    )
    doubts = _doubts(selection, distinct, fitted)
    share_errors, types = _with_errors(specification, options, fitted, types, posterior, distinct)
    doubts += model.journal.warnings
    diagnostics: dict[str, Any] = {
        "em_iterations": fitted.steps + 1,
        "em_converged": fitted.settled,
        "certainty": float(np.average(posterior.max(1), weights=panel.weights)),
        "effective_parameters": size,
        "transition_log_likelihood": (of_moves := moves_log_likelihood(fitted.model.problem)),
        "aic": 2 * (size - panel.weights @ of_units - of_moves),
    }
    if not panel.weights.all():
        diagnostics["held_out_log_likelihood"] = float(of_units[panel.weights == 0].sum())
    units = pd.Index(panel.labels, name="unit")
    return MixtureResult(
        types=[
            replace(
                part, converged=fitted.settled and part.converged, warnings=doubts + part.warnings
            )
            for part in types
        ],
        shares=shares,
        share_draws=shares + share_errors.cpu().numpy(),
        posterior=pd.DataFrame(posterior, units).add_prefix("type_"),
        prior=pd.DataFrame(prior, units).add_prefix("type_"),
        selection=selection,
        converged=fitted.settled and all(part.converged for part in types),
        log_likelihood=float(panel.weights @ of_units),
        timings={
            "first_stage": seconds,
            **{key: sum(part.timings[key] for part in types) for key in ("duals", "optimization")},
            "inference": perf_counter() - ended,
            "total": seconds + perf_counter() - began,
        },
        diagnostics=diagnostics,
        warnings=doubts + [f"Type {k}: {x}" for k, part in enumerate(types) for x in part.warnings],
    )


def _check_request(model: Model, n_types: int) -> None:
    panel = require_panel(model.problem, PURPOSE)
    if n_types * FEWEST_UNITS > panel.weights.sum():
        raise InputError(f"types={n_types} needs more units than the panel has. Lower it.")
    require_within("types", n_types)
    if "share" in model.utility.layout.scalars:
        raise InputError("With types, the name 'share' is taken by their shares. Rename that term.")


def _fitted(options: Options, model: Model) -> Stages[tuple[Sorting, TypeFits]]:
    pooled, stopped = (
        replace(model, journal=Journal(model.journal.announce), transition_error="ignore"),
        False,
    )
    try:
        fit = yield from options.estimator.stages(pooled)
    except Stopped:
        fit, stopped = cut_short(pooled), True
    fit = pooled.combine(
        fit.starts[fit.starts.ranking()[:NETWORK_STARTS].sort().values], fit.moments
    )
    sorting = sort_units(model, replace(fit, moments=None), options.types)
    # Each type's record begins with the pooled stages, whose work is counted once.
    journals = [replace(pooled.journal, warnings=[], stages=list(pooled.journal.stages))]
    for _ in range(1, options.types):
        stages = [replace(stage, effort=Effort()) for stage in pooled.journal.stages]
        journals.append(Journal(model.journal.announce, stages=stages))
    fits = [
        replace(x, model=replace(x.model, journal=journals[k], prefix=f"type {k} "))
        for k, x in enumerate(sorting.start.fits)
    ]
    fitted = replace(sorting.start, fits=fits)
    with suppress(Stopped):
        if not stopped:
            fitted = yield from refitted(fitted, model.problem, sorting.posterior, "EM 0, round")
            return sorting, (yield from structural_em(fitted)) if sorting.distinct else fitted
    cut = []
    for k, each in enumerate(fits):
        own = replace(each.model, problem=problem_of_type(model.problem, sorting.posterior, k))
        cut.append(replace(cut_short(own), model=own))
    return sorting, replace(fitted, fits=cut)


def _doubts(selection: pd.DataFrame, distinct: bool, fitted: TypeFits) -> list[str]:
    n_types, preferred = len(selection), selection.set_index("types")["bic"].idxmin()
    if not distinct:
        return [
            f"The choices do not tell {n_types} types apart: {n_types - 1} would predict them as "
            "well. The shares are not identified, and nothing has a standard error. Lower types."
        ]
    doubts = [f"BIC prefers types={preferred} to types={n_types}. Compare the two."] * (
        preferred < n_types
    )
    return doubts + [f"EM had not settled after {fitted.steps} steps. Lower types."] * (
        not fitted.settled
    )


def _with_errors(
    specification: Specification,
    options: Options,
    fitted: TypeFits,
    types: list[Result],
    posterior: np.ndarray,
    distinct: bool,
) -> tuple[Tensor, list[Result]]:
    """Return (B, K) errors of the shares, and the types with errors that allow for the sorting."""
    model, cells = fitted.model, types[0].cells
    sizes, laws = [len(types), *[len(cells)] * len(types)], model.problem.laws or []
    kind, errors, kernel = "none", cells.new_empty(0, sum(sizes)), []
    excess: Any = [None] * len(types)
    if (
        distinct
        and fitted.settled
        and (options.replicates or "bootstrap" in options.errors)
        and options.errors != "none"
    ):
        usual = REPLICATES if model.utility.is_parametric else _NETWORK_REPLICATES
        kind = "full_bootstrap"
        errors = _bootstrap(specification, fitted, posterior, options.replicates or usual).view(
            -1, sum(sizes)
        )
    elif distinct and options.errors != "none":
        likelihood = fitted.likelihood(bool(laws) and model.transition_error != "ignore")
        root, lost = likelihood.error_root(model.joint)
        kind, errors = "expected", from_root(root, [], model.search.seed).errors
        kernel = law_draws(laws, errors[:, sum(sizes) :]) if errors.shape[1] > sum(sizes) else []
        errors, lost = errors[:, : sum(sizes)], lost[: sum(sizes)]
        roots = root[: sum(sizes)].masked_fill(lost[:, None], torch.nan).split(sizes)
        excess = list(zip(roots[1:], likelihood.directions, strict=True))
        errors[:, : len(types)][:, lost[: len(types)]] = torch.nan
        if lost.any():
            names = names_of(types[0].layout, torch.stack(lost.split(sizes)[1:]).any(0))
            model.journal.warnings.append(
                f"Not identified with {len(types)} types, and so given no standard error: "
                f"{', '.join(names + ['the shares'] * bool(lost[0]))}. Lower types, or drop a term."
            )
    share_errors, *cell_errors = errors.split(sizes, 1)
    settings = {"errors": kind, "transition_error": model.transition_error}
    return share_errors, [
        replace(
            _widened(part, *own),
            draws=bounded_draws(model.utility, part.cells + own[0] - own[0].mean(0)),
            kernel_draws=kernel,
            settings=part.settings | settings,
            diagnostics={k: v for k, v in part.diagnostics.items() if k not in _NOT_FOR_TYPES},
        )
        for part, *own in zip(types, cell_errors, excess, strict=True)
    ]


def _widened(part: Result, errors: Tensor, roots: tuple[Tensor, Tensor] | None) -> Result:
    """Replace a type's sampling error. `roots` are those of the real and of its own covariance."""
    scalars = list(part.layout.scalars.values())
    if roots is not None:
        real, own = roots
        added = (real.square().sum(1) - own.square().sum(1)).clamp(min=0)
        covariance = (
            part.scalar_covariance + real[scalars] @ real[scalars].T - own[scalars] @ own[scalars].T
        )
    else:
        drawn = (
            Uncertainty.from_errors(errors, scalars)
            if len(errors)
            else Uncertainty.unknown(part.cells, scalars)
        )
        added = drawn.std_errors**2 - part.sampling_errors**2
        approximation = (part.std_errors**2 - part.sampling_errors**2).clamp(min=0)
        covariance = (
            drawn.scalar_covariance + approximation[scalars].diag() + 0 * part.scalar_covariance
        )
    return replace(
        part,
        std_errors=(part.std_errors**2 + added).clamp(min=0).sqrt(),
        sampling_errors=(part.sampling_errors**2 + added).clamp(min=0).sqrt(),
        scalar_covariance=covariance,
    )


def _bootstrap(
    specification: Specification, fitted: TypeFits, posterior: np.ndarray, replicates: int
) -> Tensor:
    """Return the replicates' errors: in the K shares, then in each type's cells."""

    def outcome(fits: TypeFits) -> Tensor:
        weights = torch.from_numpy(require_panel(fits.model.problem, PURPOSE).weights)
        shares = weights @ fits.likelihood(False).origin.prior / weights.sum()
        return torch.cat([shares, *(fit.cells for fit in fits.fits)])

    def error(weights: np.ndarray, number: int) -> Tensor:
        problem, utility = specification.resampled(weights)
        # Of an ensemble, each member takes its turn.
        fits = [
            fit.model.combine(fit.starts[fit.members[number % len(fit.members), None]])
            for fit in fitted.fits
        ]
        start = replace(fitted, fits=fits)
        aside = [
            replace(x, model=replace(x.model, utility=utility, journal=Journal())) for x in fits
        ]
        again = complete(refitted(replace(start, fits=aside), problem, posterior, "round"))
        if not (again := complete(structural_em(again))).settled:
            raise ConvergenceError("EM did not settle on a resample.")
        return outcome(again) - outcome(start)

    return full_bootstrap(fitted.model, error, replicates)
