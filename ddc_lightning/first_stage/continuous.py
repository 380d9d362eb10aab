"""Laws of motion of continuous variables, and their tables on a grid of nodes.

A persistent variable moves to origin + regressors · coefficients + a residual. A rule is an origin
alone, increments start from today's value, and a regression has no origin. Row i of its table holds
the weights on the nodes that give E V(x′) from state i, so some entries are negative.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import combinations, is_numeric
from ddc_lightning.first_stage.motion import Levels, evaluated, table_shape
from ddc_lightning.mdp.factored import ACTION, Factor
from ddc_lightning.mdp.interpolated import cubic_weights
from ddc_lightning.mdp.laws import Coefficients, Law

_RESIDUALS = 100  # equally likely values that stand for the residuals
_FEWEST_MOVES = 10  # for each coefficient, before an action has a regression of its own
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Regression:
    """`covariance` is that of the coefficients, and last of the log of the residuals' spread.

    `curvature` is the t statistic of the squared fit as one more regressor: Ramsey's test.
    """

    actions: list[int]
    coefficients: np.ndarray
    residuals: np.ndarray
    covariance: np.ndarray
    curvature: float

    @classmethod
    def of(
        cls, actions: list[int], x: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> "Regression":
        scales = np.sqrt(weights @ x**2).clip(1e-150)
        weighted = x * weights[:, None]
        inverse = np.linalg.pinv(weighted.T @ x / np.outer(scales, scales), 1e-13, hermitian=True)
        inverse /= np.outer(scales, scales)
        coefficients = inverse @ (weighted.T @ y)
        errors = y - x @ coefficients
        squares = max(weights @ errors**2, 1e-300)
        influence = np.column_stack(
            [x @ inverse * errors[:, None], (errors**2 / squares - 1 / weights.sum()) / 2]
        )
        bend = (y - errors - np.average(y, weights=weights)) ** 2
        rest = bend - x @ (inverse @ (weighted.T @ bend))
        is_new = weights @ rest**2 > 1e-12 * (weights @ bend**2) and squares > 1e-20 * (
            weights @ y**2
        )
        curvature = (
            weights @ (rest * errors) / np.sqrt(weights @ (rest * errors) ** 2) if is_new else 0
        )
        covariance = influence.T @ (influence * weights[:, None])
        return cls(actions, coefficients, _condensed(errors, weights), covariance, float(curvature))


def _condensed(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the means of equally likely slices, stretched to keep the variance."""
    order = np.argsort(errors)
    shares = weights[order] / weights.sum()
    cuts = np.linspace(0, 1, _RESIDUALS + 1)
    totals = np.interp(
        cuts, np.append(0, shares.cumsum()), np.append(0, (shares * errors[order]).cumsum())
    )
    means = np.diff(totals) * _RESIDUALS
    return means * np.sqrt(shares @ errors[order] ** 2 / max(np.mean(means**2), 1e-300))


@dataclass(frozen=True, eq=False)
class Motion:
    """The law of one persistent variable. Each action belongs to one of the `regressions`."""

    name: str
    origin: Expression | None
    given: list[str]
    regressions: list[Regression]

    def parents(self, levels: Levels) -> list[str]:
        names = [*self.given, *(self.origin.names if self.origin else ())]
        return [name for name in levels if name in names]

    def start(self, pairs: pd.DataFrame, levels: Levels) -> np.ndarray:
        if self.origin is None:
            return np.zeros(len(pairs))
        values = evaluated(self.origin, pairs, levels)
        if not is_numeric(values):
            raise self.origin.error("This must be a number, not a label.")
        return values.to_numpy()

    def regressors(self, pairs: pd.DataFrame, levels: Levels) -> pd.DataFrame:
        columns: dict[str, Any] = {"1": np.ones(len(pairs))}
        for name in self.given:
            if name != ACTION and is_numeric(levels[name]):
                columns[name] = pairs[name].to_numpy(float)
            elif name != ACTION:
                columns |= {
                    f"[{name} = {x}]": (pairs[name] == x).to_numpy(float) for x in levels[name][1:]
                }
        return pd.DataFrame(columns)

    def _actions(self, pairs: pd.DataFrame, levels: Levels) -> np.ndarray:
        if ACTION not in self.given:
            return np.zeros(len(pairs), int)
        return pd.Index(levels[ACTION]).get_indexer(pairs[ACTION])

    def fitted(
        self, pairs: pd.DataFrame, tomorrow: np.ndarray, weights: np.ndarray, levels: Levels
    ) -> "Motion":
        """Regress, for each action apart if it is `given`. Rare actions share the pooled law."""
        x, actions = self.regressors(pairs, levels).to_numpy(), self._actions(pairs, levels)
        y, regressions, rare = tomorrow - self.start(pairs, levels), [], []
        for action in range(len(levels[ACTION]) if ACTION in self.given else 1):
            own = (actions == action) & (weights > 0)
            if own.sum() >= _FEWEST_MOVES * x.shape[1]:
                regressions.append(Regression.of([action], x[own], y[own], weights[own]))
            else:
                rare.append(action)
        if np.count_nonzero(weights) <= x.shape[1]:
            raise InputError(
                f"data.states.{self.name} is seen in two successive periods of a unit too seldom "
                "to estimate its law. Check data.unit, data.time and data.period, or give a rule."
            )
        if rare:
            regressions.append(Regression.of(rare, x, y, weights))
        return replace(self, regressions=regressions)

    def mean(self, pairs: pd.DataFrame, levels: Levels) -> np.ndarray:
        values = self.start(pairs, levels).copy()
        x, actions = self.regressors(pairs, levels).to_numpy(), self._actions(pairs, levels)
        for each in self.regressions:
            values += (x @ each.coefficients) * np.isin(actions, each.actions)
        return values

    def draw(
        self, pairs: pd.DataFrame, levels: Levels, generator: np.random.Generator
    ) -> np.ndarray:
        values, actions = self.mean(pairs, levels), self._actions(pairs, levels)
        for each in self.regressions:
            own = np.isin(actions, each.actions)
            values[own] += generator.choice(each.residuals, own.sum())
        return values

    def factor(self, levels: Levels) -> tuple[Factor, list[Law]]:
        """Return the table on the nodes, and how it depends on each regression."""
        parents, nodes = self.parents(levels), levels[self.name]
        shape = table_shape(self.name, parents, levels)
        pairs = combinations({name: levels[name] for name in parents})
        start, actions = self.start(pairs, levels)[:, None], self._actions(pairs, levels)
        table, x = node_weights(start, nodes), self.regressors(pairs, levels).to_numpy()
        laws: list[Law] = []
        for each in self.regressions:
            own, step = np.isin(actions, each.actions), _NUDGE * max(np.ptp(nodes), 1e-100)
            outcomes = start[own] + (x[own] @ each.coefficients)[:, None] + each.residuals
            table[own] = node_weights(outcomes, nodes)
            shifted = (node_weights(outcomes + step, nodes) - table[own]) / step
            widened = (
                node_weights(outcomes + _NUDGE * each.residuals, nodes) - table[own]
            ) / _NUDGE
            loading = np.zeros((*table.shape, len(each.covariance)))
            loading[own] = np.dstack([shifted[..., None] * x[own][:, None], widened])
            estimates = np.append(each.coefficients, 0)
            laws.append(
                Coefficients.of(
                    self.name, estimates, each.covariance, loading.reshape(table.size, -1)
                )
            )
        return Factor(parents, table.reshape(shape)), laws

    def equations(self, levels: Levels) -> dict[str, str]:
        """Spell each regression, with its standard errors in brackets."""
        names = self.regressors(
            pd.DataFrame({x: levels[x][:1] for x in self.given}), levels
        ).columns
        lines = {}
        for each in self.regressions:
            errors = np.sqrt(each.covariance.diagonal())
            terms = [
                f"{value:+.4g} ({error:.2g}) {name}".removesuffix(" 1")
                for value, error, name in zip(each.coefficients, errors[:-1], names, strict=True)
            ]
            label = f"{'Step of' if self.origin else 'Next'} {self.name}"
            if ACTION in self.given:
                label += f" after {', '.join(map(str, levels[ACTION][each.actions]))}"
            lines[label] = (
                f"{' '.join(terms).removeprefix('+')}, residual s.d. {each.residuals.std():.4g}"
            )
        return lines

    def to_tree(self) -> dict[str, Any]:
        origin = self.origin and [self.origin.key, self.origin.text]
        return vars(self) | {"origin": origin, "regressions": list(map(vars, self.regressions))}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Motion":
        origin = tree["origin"] and Expression(*tree["origin"])
        return cls(
            tree["name"], origin, tree["given"], [Regression(**x) for x in tree["regressions"]]
        )


def node_weights(outcomes: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Map (n, q) equally likely outcomes to the (n, nodes) weights that average over them."""
    near, weights = cubic_weights(outcomes.ravel(), nodes)
    entries = near + np.arange(len(outcomes)).repeat(outcomes.shape[1])[:, None] * len(nodes)
    totals = np.bincount(entries.ravel(), weights.ravel(), len(outcomes) * len(nodes))
    return totals.reshape(len(outcomes), -1) / outcomes.shape[1]


def spaced_nodes(values: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    """Return nodes from `low` to `high` that lie a little closer where the values are dense."""
    counts, edges = np.histogram(values, 64, (low, high))
    density = np.sqrt(ndimage.gaussian_filter1d(counts.astype(float), 5))
    mass = np.append(0, (density + density.mean() / 2 + 1e-9).cumsum())
    return np.interp(np.linspace(0, mass[-1], count), mass, edges)
