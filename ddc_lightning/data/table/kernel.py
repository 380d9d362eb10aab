"""Estimate a study's transitions, one factor for each state variable."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ddc_lightning.data.table.grid import drawn_values, unfitted_motion
from ddc_lightning.data.table.spec import StateSpec
from ddc_lightning.data.table.variables import Variable, row_frame
from ddc_lightning.errors import EstimationWarning, InputError
from ddc_lightning.first_stage import motion
from ddc_lightning.first_stage.continuous import Motion
from ddc_lightning.first_stage.fresh import fresh_law
from ddc_lightning.first_stage.levels import combinations, is_numeric
from ddc_lightning.first_stage.space import DRAW, StateSpace
from ddc_lightning.mdp.factored import Factor, FactoredTransitions
from ddc_lightning.mdp.laws import Law, Shares
from ddc_lightning.mdp.problem import Problem

_ROUNDING = 1e-14
_ROUNDED = 1e-3  # of a continuous variable's range: what a file's few digits may miss a rule by
_CORRELATED, _FEWEST_MOVES, _ENOUGH_MOVES = 0.4, 100, 50_000
_CURVED = 5
_MANY_BEYOND = 0.01


class KernelEstimator:
    """Counts the moves from rows `today` to the rows after them. Every row has a weight.

    A law uses every move that has its own variables, whatever else is blank.
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        space: StateSpace,
        today: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self.variables, self.space, self.levels = variables, space, space.levels
        self.today, self.weights = today, weights
        self.notes: dict[str, Any] = {}
        self.doubts: list[str] = []
        self.laws: list[Law] = []
        self._unseen: dict[str, np.ndarray] = {}  # the rows of each table that no move informs

    def estimate(
        self, specs: Sequence[StateSpec], known: Mapping[str, Factor], motions: Mapping[str, Motion]
    ) -> FactoredTransitions:
        factors = {}
        for spec in specs:
            if spec.name in known:
                factors[spec.name] = known[spec.name]
                self._check_known(spec, known[spec.name])
            elif spec.name in motions:
                factors[spec.name] = self._on_nodes(motions[spec.name])
            elif not spec.continuous:
                factors[spec.name] = (self._increments if spec.increments else self._shares)(spec)
        if self.space.drawn:
            factors[DRAW] = self._drawn()
        signed = [name for name in factors if name in (DRAW, *motions)]
        return FactoredTransitions(factors, self.space.n_actions, signed)

    def note_fallbacks(
        self, grid: FactoredTransitions, numbers: np.ndarray | None, problem: Problem
    ) -> None:
        numbers = np.arange(grid.n_states) if numbers is None else numbers
        live = problem.available if problem.ends is None else problem.available & (problem.ends < 1)
        needed = live[: len(numbers)].numpy()
        for name, unseen in self._unseen.items():
            if count := int((unseen.ravel()[grid.rows_read(name, numbers)] & needed).sum()):
                label = f"State–action pairs where {name} moves by the fallback"
                self.notes[label] = f"{count:,} of {needed.sum():,}"

    def _moves(self, name: str, parents: Sequence[str]) -> np.ndarray:
        """Return the rows that have the parents, and are followed by one that has `name`."""
        known = self.variables[name].codes[self.today + 1] >= 0
        for parent in parents:
            known &= self.variables[parent].codes[self.today] >= 0
        return self.today[known]

    def _codes(self, names: Sequence[str], rows: np.ndarray) -> list[np.ndarray]:
        return [self.variables[name].codes[rows] for name in names]

    def _counts(
        self, name: str, parents: Sequence[str], rows: np.ndarray, codes: list[np.ndarray]
    ) -> np.ndarray:
        shape = motion.table_shape(name, parents, self.levels)
        cells = np.ravel_multi_index([*codes, self.variables[name].codes[rows + 1]], shape)
        return np.bincount(cells, self.weights[rows + 1], math.prod(shape)).reshape(shape)

    def _require_moves(self, spec: StateSpec, counts: np.ndarray) -> None:
        if not counts.any():
            raise InputError(
                f"{spec.key} is never seen in two successive periods of a unit, so its transition "
                "cannot be estimated. Check data.unit, data.time and data.period, or give a rule."
            )

    def _shares(self, spec: StateSpec) -> Factor:
        moves = self._moves(spec.name, spec.given)
        if not len(moves) and not spec.given:  # one row a unit shows what is drawn afresh too
            moves = np.flatnonzero(self.variables[spec.name].codes >= 0) - 1
        counts = self._counts(spec.name, spec.given, moves, self._codes(spec.given, moves))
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
        self._unseen[spec.name] = np.asarray(~counts.any(-1))
        return Factor(spec.given, table)

    def _increments(self, spec: StateSpec) -> Factor:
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
        moves = self._moves(name, parents)
        codes = [*self._codes(spec.given, moves), origin[tuple(self._codes(parents, moves))]]
        counts = self._counts(name, [*spec.given, name], moves, codes)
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
        self._unseen[name] = np.broadcast_to(totals.ravel()[groups] == 0, shape)
        return Factor(parents, table)

    def _check_known(self, spec: StateSpec, factor: Factor) -> None:
        if any(self.variables[parent].continuous for parent in factor.parents):
            return
        moves = self._moves(spec.name, factor.parents)
        chances = factor.table[
            (*self._codes(factor.parents, moves), *self._codes([spec.name], moves + 1))
        ]
        self._warn_broken(spec, self.weights[moves], chances == 0)

    def _warn_broken(self, spec: StateSpec, weights: np.ndarray, broken: np.ndarray) -> None:
        law, text = ("rule", spec.rule) if spec.rule else ("probability", spec.probability)
        if text is not None and (count := round(weights @ broken)):
            share = f"{count:,} of {round(weights.sum()):,}"
            self.notes[f"Moves of {spec.name} that break its {law}"] = share
            warnings.warn(
                f"{share} moves of '{spec.name}' in the data are impossible under its {law} "
                f"({text.text}). Check the {law} and the timing of the column.",
                EstimationWarning,
                stacklevel=2,
            )

    def motions(self, specs: Sequence[StateSpec]) -> dict[str, Motion]:
        """Estimate the laws of the persistent continuous variables. They need no nodes."""
        motions, surprises = {}, {}
        for spec in (each for each in specs if each.name in self.space.persistent):
            variable = self.variables[spec.name]
            law = unfitted_motion(spec, variable)
            if law.origin is not None:
                law.origin.require_names(self.levels)
            parents = law.parents(self.levels)
            moves = self._moves(spec.name, parents)
            pairs = row_frame({name: self.variables[name] for name in parents}, moves)
            tomorrow, weights = variable.values[moves + 1], self.weights[moves]
            if spec.rule is None:
                law = law.fitted(pairs, tomorrow, weights, self.levels)
                surprises[spec.name] = pd.Series(tomorrow - law.mean(pairs, self.levels), moves)
            elif self.space.motions:  # once is enough, and the first call only sets the nodes
                gaps = abs(tomorrow - law.start(pairs, self.levels))
                self._warn_broken(spec, weights, gaps > _ROUNDED * np.ptp(variable.levels))
            motions[spec.name] = law
        self._doubt_independence(pd.DataFrame(surprises))
        return motions

    def _doubt_independence(self, surprises: pd.DataFrame) -> None:
        correlations = surprises.iloc[:_ENOUGH_MOVES].corr(min_periods=_FEWEST_MOVES)
        for one, other in itertools.combinations(surprises, 2):
            if abs(value := correlations.loc[one, other]) > _CORRELATED:
                self.doubts.append(
                    f"The residuals of '{one}' and '{other}' have a correlation of {value:.2f}, "
                    "and the model draws them apart. Restate one variable, such as by its "
                    "difference from the other, so that they move independently."
                )

    def _on_nodes(self, law: Motion) -> Factor:
        factor, laws = law.factor(self.levels)
        nodes = self.levels[law.name]
        self.laws += laws
        self.notes |= law.equations(self.levels)
        self.notes[f"Nodes of {law.name}"] = f"{len(nodes)}, from {nodes[0]:.4g} to {nodes[-1]:.4g}"
        values = self.variables[law.name].values
        if (beyond := np.mean((values < nodes[0]) | (values > nodes[-1]))) > _MANY_BEYOND:
            self.doubts.append(
                f"{beyond:.0%} of the rows lie beyond data.states.{law.name}.range, and get the "
                "future of its nearest end. Widen it, or remove it."
            )
        if (bend := max((abs(each.curvature) for each in law.regressions), default=0)) > _CURVED:
            self.doubts.append(
                f"The next '{law.name}' is not linear in {', '.join(law.given)} (t = {bend:.1f}), "
                "but its law is. Transform it, as in column: log(x), or use increments or a rule."
            )
        return factor

    def _drawn(self) -> Factor:
        rows, values = drawn_values(self.space, self.variables)
        sample = np.column_stack([self.levels[name] for name in self.space.drawn])
        factor, law = fresh_law(DRAW, sample, values, self.weights[rows])
        self.laws.append(law)
        self.notes["Drawn afresh together"] = (
            f"{', '.join(self.space.drawn)}, from {len(sample):,} rows"
        )
        return factor
