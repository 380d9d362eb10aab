"""What a result answers beyond its estimates, with one type of unit or with several."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.results import tables
from ddc_lightning.results.derived import derive, parse_derived
from ddc_lightning.results.elasticities import CHANGES, require_variable, share_elasticities
from ddc_lightning.results.prediction import predict
from ddc_lightning.results.summary import summary_html, summary_text
from ddc_lightning.utility.layout import Layout

if TYPE_CHECKING:
    from ddc_lightning.results.result import Result

_ASKED = ["name", "variable", "change", "action", "expression", *tables.ESTIMATE_COLUMNS]


class Answers(ABC):
    """The base of `Result` and `MixtureResult`."""

    answers: dict[str, pd.DataFrame]

    @property
    @abstractmethod
    def parameters(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def covariance(self) -> pd.DataFrame: ...

    @abstractmethod
    def _types(self) -> tuple[list["Result"], np.ndarray, np.ndarray]:
        """Return the K models, their (K,) shares, and (B, K) draws of the shares."""

    def derived(self, expression: str) -> pd.DataFrame:
        """Return a function of the parameters, such as "wear / reline", as a row of `parameters`.

        The standard error is the delta method's. A ratio has Fieller's interval, which is endless
        if the denominator may be zero. With types, names without [k] give a row for each type.
        """
        return self._derived("derived", expression, expression)

    def _derived(self, key: str, name: str, text: str) -> pd.DataFrame:
        first = self._types()[0][0]
        expression, suffixes = _parse(key, text, first.layout, len(self._types()[0]))
        estimates, covariance, rows = self.parameters["estimate"], self.covariance, {}
        for suffix in suffixes:
            used = [each if each in estimates else each + suffix for each in expression.names]
            moments = estimates[used].to_numpy(), covariance.loc[used, used].to_numpy()
            rows[name + suffix] = derive(expression, *moments, first.critical_value)
        return self._like_parameters(pd.DataFrame.from_dict(rows, "index").rename_axis("name"))

    def elasticities(self, variable: str, change: str = "passing") -> pd.DataFrame:
        """Return the percentage change in each action's share when `variable` rises by 1%.

        Args:
            variable: a numeric state variable that the utility uses.
            change: "passing", for today alone, or "lasting", for today and every later period.
                Both are measured today, in the states of the data. See docs/questions.md.
        """
        types, shares, draws = self._types()
        estimate, error = share_elasticities(types, draws / shares - 1, variable, change)
        columns = tables.with_interval(estimate, error, types[0].critical_value)
        actions = pd.Index(types[0].problem.actions, name="action")
        return self._like_parameters(pd.DataFrame(columns, actions))

    def _like_parameters(self, table: pd.DataFrame) -> pd.DataFrame:
        others = self.parameters.drop(columns=table.columns)
        return table.assign(**{x: False if others[x].dtype == bool else np.nan for x in others})

    def predict(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return each action's probability in new rows, which are written as in the study's file.

        Without a study, the rows have the columns of `problem.states`. With types, their
        probabilities are averaged with their shares.
        """
        types, shares, _ = self._types()
        first, *others = (x * predict(part, frame) for part, x in zip(types, shares, strict=True))
        return sum((other.to_numpy() for other in others), first)

    def answered(
        self,
        derived: Mapping[str, str] | None = None,
        elasticities: Sequence[str] | str | None = None,
    ) -> Self:
        """Return a copy whose summary, results.json and report also show these.

        Args:
            derived: expressions for `derived`, by name.
            elasticities: variables for `elasticities`, of a passing change and of a lasting one.
        """
        formulas, variables = _questions(derived, elasticities)
        asked = {
            "derived": [
                self._derived(f"derived.{name}", name, text).assign(expression=text)
                for name, text in formulas.items()
            ],
            "elasticities": [
                self.elasticities(variable, change).assign(variable=variable, change=change)
                for variable in variables
                for change in CHANGES
            ],
        }
        answers = {key: pd.concat(x).reset_index().filter(_ASKED) for key, x in asked.items() if x}
        return replace(self, answers=self.answers | answers)  # type: ignore[type-var]

    def summary(self) -> str:
        return summary_text(self)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary_html(self)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the table of parameters, and write it to `path` if given. So do the next two."""
        if path is not None:
            tables.write_csv(self.parameters.reset_index(), path)
        return tables.to_csv(self.parameters.reset_index())

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        return tables.written(tables.to_markdown(self.parameters.reset_index()), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        return tables.written(tables.to_latex(self.parameters.reset_index()), path)


def require_answerable(
    layout: Layout, problem: Problem, types: int, derived: Any = None, elasticities: Any = None
) -> None:
    """Refuse misspelt questions before the estimation that would answer them."""
    formulas, variables = _questions(derived, elasticities)
    for name, text in formulas.items():
        _parse(f"derived.{name}", text, layout, types)
    for variable in variables:
        # A long file's attribute has a column for each action.
        if not any(str(column).startswith(f"{variable}_") for column in problem.states):
            require_variable(problem, variable)


def _questions(derived: Any, elasticities: Any) -> tuple[dict[str, Any], list[str]]:
    if not isinstance(derived, Mapping | None):
        raise InputError(
            f"derived must map names to expressions, as in derived.ratio='wear / reline', not "
            f"{derived!r}."
        )
    variables = [elasticities] if isinstance(elasticities, str) else elasticities or []
    if not isinstance(variables, Sequence) or not all(isinstance(x, str) for x in variables):
        raise InputError(f"elasticities must list variables, such as [price], not {variables!r}.")
    formulas = {str(name): text for name, text in (derived or {}).items() if text is not None}
    return formulas, list(dict.fromkeys(variables))


def _parse(key: str, text: Any, layout: Layout, types: int) -> tuple[Expression, list[str]]:
    """Return the expression, and what to add to its untyped names in each row of the answer."""
    names = list(layout.scalars)
    if types == 1:
        return parse_derived(key, text, names), [""]
    names, suffixes = [*names, "share"], [f"[{k}]" for k in range(types)]
    expression = parse_derived(key, text, [name + x for x in ("", *suffixes) for name in names])
    return expression, suffixes if set(names) & set(expression.names) else [""]
