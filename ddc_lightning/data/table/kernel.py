"""Estimate a study's transitions, one factor for each state variable."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ddc_lightning.data.table.spec import StateSpec
from ddc_lightning.data.table.variables import Variable
from ddc_lightning.errors import EstimationWarning, InputError
from ddc_lightning.first_stage import motion
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import combinations, is_numeric
from ddc_lightning.mdp.factored import Factor, FactoredTransitions
from ddc_lightning.mdp.laws import Law, Shares

_ROUNDING = 1e-14


class KernelEstimator:
    """Counts the moves from rows `today` to the rows after them, each with its weight."""

    def __init__(
        self, variables: Mapping[str, Variable], today: np.ndarray, weights: np.ndarray
    ) -> None:
        self.variables, self.today, self.weights = variables, today, weights
        self.levels = {name: variable.levels for name, variable in variables.items()}
        self.notes: dict[str, Any] = {}
        self.laws: list[Law] = []

    def estimate(self, specs: Sequence[StateSpec], available: np.ndarray) -> FactoredTransitions:
        factors = {}
        shape = [len(levels) for levels in self.levels.values()]
        for spec in specs:
            if spec.rule is not None:
                factors[spec.name] = self._known(spec, spec.rule)
                continue
            factors[spec.name], seen = (self._increments if spec.increments else self._shares)(spec)
            unseen = np.broadcast_to(~motion.aligned(seen, spec.given, [*self.levels]), shape)
            if count := int((unseen.reshape(available.shape) & available).sum()):
                label = f"State–action pairs where {spec.name} moves by the fallback"
                self.notes[label] = f"{count:,} of {available.sum():,}"
        return FactoredTransitions(factors, shape[-1])

    def _codes(self, names: Sequence[str]) -> list[np.ndarray]:
        return [self.variables[name].codes[self.today] for name in names]

    def _counts(self, name: str, parents: Sequence[str], codes: list[np.ndarray]) -> np.ndarray:
        shape = motion.table_shape(name, parents, self.levels)
        tomorrow = self.variables[name].codes[self.today + 1]
        known = tomorrow >= 0
        cells = np.ravel_multi_index([column[known] for column in (*codes, tomorrow)], shape)
        return np.bincount(cells, self.weights[known], math.prod(shape)).reshape(shape)

    def _require_moves(self, spec: StateSpec, counts: np.ndarray) -> None:
        if not counts.any():
            raise InputError(
                f"{spec.key} is never seen in two successive periods of a unit, so its transition "
                "cannot be estimated. Check data.unit, data.time and data.period, or give a rule."
            )

    def _shares(self, spec: StateSpec) -> tuple[Factor, np.ndarray]:
        counts = self._counts(spec.name, spec.given, self._codes(spec.given))
        self._require_moves(spec, counts)
        ordered = is_numeric(self.levels[spec.name])
        table = motion.frequency_table(counts, spec.name, spec.given, ordered)
        self.laws.append(Shares.of(spec.name, counts))
        rows, size = np.flatnonzero(~counts.any(-1)), counts.shape[-1]
        if len(rows):
            own = spec.given.index(spec.name) if spec.name in spec.given else None
            imagined = motion.plausible_moves(counts, table, own, ordered, rows)
            entries = (rows[:, None] * size + np.arange(size)).ravel()
            loading = sparse.eye_array(counts.size, format="csc")[:, entries]
            self.laws.append(Shares.of(spec.name, imagined, loading, guessed=True))
        return Factor(spec.given, table), np.asarray(counts.any(-1))

    def _increments(self, spec: StateSpec) -> tuple[Factor, np.ndarray]:
        name, levels = spec.name, self.levels[spec.name]
        if not is_numeric(levels) or (np.diff(levels) <= 0).any():
            raise InputError(
                f"{spec.key} moves by increments, so its levels must be rising numbers."
            )
        needed = {name, *spec.given, *(spec.reset.names if spec.reset else ())}
        parents = [axis for axis in self.levels if axis in needed]
        shape = motion.table_shape(name, parents, self.levels)[:-1]
        index = dict(zip(parents, np.indices(shape), strict=True))
        origin = index[name]
        if spec.reset is not None:
            spec.reset.require_names(self.levels)
            resets = spec.reset.holds_on(combinations({p: self.levels[p] for p in parents}))
            target = levels[0] if spec.reset_to is None else spec.reset_to
            start = self.variables[name].position(f"level in {spec.key}.reset_to", target)
            origin = np.where(resets.reshape(shape), start, origin)
        codes = [*self._codes(spec.given), origin[tuple(self._codes(parents))]]
        counts = self._counts(name, [*spec.given, name], codes)
        self._require_moves(spec, counts)
        steps, totals = motion.step_shares(counts), counts.sum((-2, -1))[..., None]
        groups = np.arange(totals.size).reshape(totals.shape[:-1])[
            tuple(index[p] for p in spec.given)
        ]
        loading = motion.step_loading(
            origin.ravel(), np.broadcast_to(groups, shape).ravel(), len(levels)
        )
        steps = np.where(steps > _ROUNDING, steps, 0)
        self.laws.append(Shares.of(name, steps * totals, loading))
        if not totals.all():
            self.laws.append(Shares.of(name, steps * (totals == 0), loading, guessed=True))
        table = (loading @ steps.ravel()).reshape(*shape, -1)
        return Factor(parents, table), np.asarray(counts.any((-2, -1)))

    def _known(self, spec: StateSpec, rule: Expression) -> Factor:
        factor = motion.rule_factor(spec.name, rule, self.levels)
        counts = self._counts(spec.name, factor.parents, self._codes(factor.parents))
        if broken := round(counts[factor.table == 0].sum()):
            share = f"{broken:,} of {round(counts.sum()):,}"
            self.notes[f"Moves of {spec.name} that break its rule"] = share
            warnings.warn(
                f"{share} moves of '{spec.name}' in the data are impossible under its rule "
                f"({rule.text}). Check the rule and the timing of the column.",
                EstimationWarning,
                stacklevel=2,
            )
        return factor
