"""Build a study's utility from its terms."""

from collections.abc import Collection, Mapping
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from scipy import sparse

from ddc_lightning.data.table.formulas import design_matrix
from ddc_lightning.data.table.nonlinear import Curve, Curves, CurveUtility
from ddc_lightning.data.table.term_spec import TermSpec, UtilitySpec
from ddc_lightning.data.table.variables import Variable
from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.first_stage.expressions import describe
from ddc_lightning.first_stage.levels import is_numeric
from ddc_lightning.mdp.factored import ACTION
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.bounds import Bounds, as_fixed
from ddc_lightning.utility.linear import LinearUtility
from ddc_lightning.utility.network import NetworkUtility

Features = dict[str, np.ndarray]  # for each coefficient, one value a state–action pair

_DEPENDENT = 1e-9
_SAMPLE = 30_000


class UtilityBuilder:
    """`pairs` has a row for each state and action, with a column for each name that terms use.

    If they are not the estimate's own, `fitted` holds those, which fix a formula's knots and means.
    Unless the model is `endless`, a term that is the same everywhere affects the choices.
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        pairs: pd.DataFrame,
        available: np.ndarray,
        fitted: pd.DataFrame | None = None,
        endless: bool = True,
    ) -> None:
        self.variables, self.shape, self.available = variables, available.shape, available.ravel()
        self.pairs, self._fitted, self._endless = pairs, fitted, endless

    def build(self, spec: UtilitySpec, architecture: Architecture) -> Utility:
        terms = spec.terms
        networks = [term for term in terms if term.network]
        if architecture.form == "monotone" and not any(term.monotone for term in networks):
            raise InputError(
                "model=monotone does not say what is monotone in a study. Add, for example, "
                "monotone: {stock: increasing} to a network in data.utility."
            )
        features: Features = {}
        curves: list[Curve] = []
        bounds = {name: each.bounds for name, each in spec.parameters.items()}
        for term in terms:
            if not term.network:
                own = self.features(term)
                bounds |= _coefficient_bounds(term, list(own))
                if term.parameters:
                    curves.append(Curve(term.times, own))
                else:
                    features |= own
        fixed = {name: low for name, (low, high) in bounds.items() if low == high}
        if redundant := self._redundant(features, fixed):
            raise InputError(
                f"The coefficient '{redundant[0]}' cannot be estimated: what it multiplies is the "
                "same for all states and actions, or a combination of the terms before it. Remove "
                "it, or give its term other actions. A formula has a constant unless it starts "
                "with '0 +'."
            )
        if architecture.form == "linear":
            for term in networks:
                features |= self.in_place_of_network(term)
            for name in self._redundant(features, fixed):
                del features[name]
            networks = []
        parts: list[Utility] = [self._network(term, architecture) for term in networks]
        if curves:
            starts = {name: each.start for name, each in spec.parameters.items()}
            function = Curves(curves, list(starts), self.pairs)
            parts.insert(0, CurveUtility(function, starts, bounds, self.shape))
        if features or not parts:
            linear = LinearUtility(
                as_loading(features, len(self.pairs)),
                list(features),
                fixed={name: fixed[name] for name in features if name in fixed},
                bounds={x: bounds[x] for x in features if x in bounds and x not in fixed},
                shape=self.shape,
            )
            parts.insert(0, linear)
        return reduce(add, parts)

    def _chosen(self, term: TermSpec, pairs: pd.DataFrame) -> np.ndarray:
        action = self.variables[ACTION]
        labels = action.levels if term.actions is None else term.actions
        positions = [action.position(f"action in {term.key}.actions", label) for label in labels]
        return np.tile(np.isin(range(self.shape[1]), positions), len(pairs) // self.shape[1])

    def multiplier(self, term: TermSpec) -> np.ndarray:
        """Return `times` in the term's actions. If it has parameters, a `Curve` applies it."""
        chosen = self._chosen(term, self.pairs)
        if term.parameters:
            return (chosen & self.available) * 1.0
        values = term.times.defined_on(self.pairs, chosen & self.available)
        if not is_numeric(values):
            raise term.times.error("This must be a number or a condition, not a label.")
        multiplier = values.fillna(0).to_numpy() * chosen
        if self._fitted is None and not multiplier[self.available].any():
            raise InputError(f"{term.key} is zero everywhere. Check its actions and times.")
        return multiplier

    def features(self, term: TermSpec) -> Features:
        multiplier = self.multiplier(term)
        if term.formula is None:
            return {term.name: multiplier}
        rows = self.pairs[self._chosen(term, self.pairs)]
        levels = {name: variable.levels for name, variable in self.variables.items()}
        place = f"{term.key}.formula ({term.formula})"
        if self._fitted is None:
            design = design_matrix(place, term.formula, rows, levels)
        else:
            fitted = self._fitted[self._chosen(term, self._fitted)]
            design = design_matrix(place, term.formula, fitted, levels, at=rows)
        design = design.reindex(self.pairs.index).replace([np.inf, -np.inf], np.nan)
        undefined = design.isna().any(axis=1) & self.available & (multiplier != 0)
        if undefined.any():
            raise InputError(
                f"{term.key}.formula ({term.formula}) has no finite value at "
                f"{describe(self.pairs[undefined])}. Change it, as in log(1 + stock)."
            )
        design = design.fillna(0).rename(columns={"Intercept": "constant"})
        return {f"{term.name}.{name}": design[name].to_numpy(float) * multiplier for name in design}

    def _anchor(self, term: TermSpec) -> dict[str, object]:
        return {
            name: self._level(f"{term.key}.zero_at", self.variables[name], value)
            for name, value in term.zero_at.items()
        }

    @staticmethod
    def _level(key: str, variable: Variable, value: object) -> object:
        if variable.continuous:
            return as_fixed(key, value)[0]
        return variable.levels[variable.position(f"level in {key}", value)]

    def _network(self, term: TermSpec, architecture: Architecture) -> Utility:
        for name in term.monotone:
            if not is_numeric(self.variables[name].levels):
                raise InputError(f"{term.key} cannot be monotone in '{name}', which has labels.")
        return NetworkUtility(
            term.name,
            self.pairs[term.network].iloc[:: self.shape[1]].reset_index(drop=True),
            self.multiplier(term).reshape(self.shape),
            architecture,
            nonnegative=term.nonnegative,
            zero_at=self._anchor(term),
            monotone=term.monotone,
            continuous=[x for x in term.network or () if self.variables[x].continuous],
        )

    def in_place_of_network(self, term: TermSpec) -> Features:
        """Return a constant and slopes. With zero_at, they multiply the distance from there."""
        anchor = self._anchor(term)
        features = {"constant": self.multiplier(term)}
        for name in term.network or ():
            if name not in anchor:
                slopes = self._slopes(name, None).items()
                features |= {label: x * features["constant"] for label, x in slopes}
        for name, level in anchor.items():
            features = {
                f"{first}:{second}".removesuffix(":constant"): distance * x
                for first, distance in self._slopes(name, level).items()
                for second, x in features.items()
            }
        return {f"{term.name}.{label}": x for label, x in features.items()}

    def _slopes(self, name: str, origin: object) -> Features:
        levels, values = self.variables[name].levels, self.pairs[name].to_numpy()
        if is_numeric(levels):
            return {name: values - (origin or 0)}
        reference = levels[0] if origin is None else origin
        return {f"{name}[T.{each}]": (values == each) * 1.0 for each in levels if each != reference}

    def _redundant(self, features: Features, fixed: Collection[str]) -> list[str]:
        """Return the free features that a constant and those before them already span."""
        free = {name: x for name, x in features.items() if name not in fixed}
        rows = np.flatnonzero(self.available)
        if len(rows) > 10 * _SAMPLE:  # what is independent in a sample is independent
            some = seeded(0).choice(rows, _SAMPLE)
            if not _dependent({name: x[some] for name, x in free.items()}, self._endless):
                return []
        return _dependent({name: x[rows] for name, x in free.items()}, self._endless)


def as_loading(features: Features, n_pairs: int) -> sparse.csr_array:
    """Set the features side by side, with no dense copy: most are zero in most actions."""
    rows = [np.flatnonzero(x) for x in features.values()]
    values = [x[at] for x, at in zip(features.values(), rows, strict=True)]
    ends = np.cumsum([0, *map(len, rows)])
    entries = (np.concatenate([[], *values]), np.concatenate([ends[:0], *rows]), ends)
    return sparse.csc_array(entries, shape=(n_pairs, len(features))).tocsr()


def _dependent(features: Features, beside_constant: bool) -> list[str]:
    if not features:
        return []
    table = np.array([np.ones_like(next(iter(features.values()))), *features.values()])
    # The triangle of a QR has the columns' angles, in a few rows.
    constant, *columns = np.transpose(np.linalg.qr(table.T, mode="r"))
    basis = np.outer(constant / np.linalg.norm(constant), [1] * beside_constant)
    dependent = []
    for name, column in zip(features, columns, strict=True):
        rest = column
        for _ in range(2):  # the second pass removes the rounding error of the first
            rest = rest - basis @ (basis.T @ rest)
        if np.linalg.norm(rest) <= _DEPENDENT * np.linalg.norm(column):
            dependent.append(name)
        else:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return dependent


def _coefficient_bounds(term: TermSpec, names: list[str]) -> dict[str, Bounds]:
    columns = [name.removeprefix(f"{term.name}.") for name in names]
    for column in filter(None, term.bounds):
        require_choice(f"coefficient of {term.key}", column, columns)
    common = term.bounds.get(None)
    if common and common[0] == common[1] and len(names) > 1:
        raise InputError(
            f"{term.key} has the coefficients {', '.join(columns)}. Say which to fix, as in "
            f"fixed: {{{columns[-1]}: {common[0]:g}}}."
        )
    ranges = zip(names, (term.bounds.get(column, common) for column in columns), strict=True)
    return {name: bounds for name, bounds in ranges if bounds}
