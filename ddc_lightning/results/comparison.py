"""Several estimates side by side, with likelihood-ratio tests between those that are nested."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.results import tables
from ddc_lightning.results.likelihood_ratio import Run, likelihood_ratio_tests
from ddc_lightning.results.mixture import MixtureResult
from ddc_lightning.results.result import Result
from ddc_lightning.results.summary import block_html
from ddc_lightning.results.tables import Number, to_precision

_FORMATS = {
    "Observations": "{:,.0f}",
    "Parameters": "{:.3g}",
    "Log-likelihood": "{:,.2f}",
    "Lost by the transitions": "{:,.2f}",
    "AIC": "{:,.1f}",
    "Held-out log-likelihood": "{:,.2f}",
    "Discount factor": "{:.6g}",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. Its first three tables have a column for each run.

    Attributes:
        estimates, std_errors: a row for each parameter or derived quantity. A fixed one's error
            is zero.
        fit: the sample, the likelihood, the estimator and whether it converged.
        tests: a likelihood-ratio test for each pair of runs that allows one.
        notes: why a test is missing, and reasons to doubt a comparison.
    """

    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    fit: pd.DataFrame
    tests: pd.DataFrame
    notes: list[str]

    def _table(self) -> pd.DataFrame:
        rows: list[list[str]] = []
        for name, estimates in self.estimates.iterrows():
            cells = map(_estimate_and_error, estimates, self.std_errors.loc[name])
            above, below = zip(*cells, strict=True)
            rows += [[str(name), *above], ["", *below]]
        for name, values in self.fit.iterrows():
            written = _FORMATS[name].format if name in _FORMATS else tables.format_value
            rows.append([str(name), *(Number("" if pd.isna(x) else written(x)) for x in values)])
        for restricted, tests in self.tests.groupby("restricted", sort=False):
            found = {test.general: _test_cells(test) for test in tests.itertuples()}
            blank = (Number(), Number())
            above, below = zip(*(found.get(label, blank) for label in self.fit), strict=True)
            rows += [[f"LR test against {restricted} (df)", *above], ["p-value", *below]]
        return pd.DataFrame(rows, columns=["", *self.estimates], dtype=object)

    def _footnotes(self) -> list[str]:
        return ["Standard errors are in parentheses.", *self.notes]

    def to_text(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the table, and write it to `path` if given. So do the next three."""
        lines = [tables.to_text(self._table()), "", *self._footnotes(), ""]
        return tables.written("\n".join(lines), path)

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        notes = tables.markdown_text(" ".join(self._footnotes()))
        return tables.written(f"{tables.to_markdown(self._table())}\n{notes}\n", path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return a tabular for `\\input`, which needs no package. The notes are comments."""
        notes = "".join(f"% {' '.join(note.split())}\n" for note in self._footnotes())
        return tables.written(notes + tables.to_latex(self._table(), 2 * len(self.estimates)), path)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return every figure at full precision, in rows named by `name` and `quantity`."""
        rows = []
        for name in self.estimates.index:
            rows.append([name, "estimate", *self.estimates.loc[name]])
            rows.append([name, "std_error", *self.std_errors.loc[name]])
        rows += [[name, "fit", *values] for name, values in self.fit.iterrows()]
        for restricted, tests in self.tests.groupby("restricted", sort=False):
            figures = tests.set_index("general").drop(columns="restricted").reindex(list(self.fit))
            rows += [[f"LR test against {restricted}", key, *x] for key, x in figures.items()]
        table = pd.DataFrame(rows, columns=["name", "quantity", *self.estimates], dtype=object)
        if path is not None:
            tables.write_csv(table, path)
        return tables.to_csv(table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .txt, .csv, .md or .tex file."""
        writers = {
            ".txt": self.to_text,
            ".csv": self.to_csv,
            ".md": self.to_markdown,
            ".tex": self.to_latex,
        }
        require_choice("ending for a comparison's file", Path(path).suffix.lower(), writers)
        writers[Path(path).suffix.lower()](path)

    def __repr__(self) -> str:
        return self.to_text().rstrip()

    def _repr_html_(self) -> str:
        return block_html(self._table()) + block_html(self._footnotes())


def _estimate_and_error(estimate: float, error: float) -> tuple[Number, Number]:
    if np.isnan(estimate):
        return Number(), Number()
    below = "fixed" if error == 0 else to_precision(error, error)
    return to_precision(estimate, error), Number(f"({below})")


def _test_cells(test: Any) -> tuple[Number, Number]:
    chance = "<0.001" if test.p_value < 0.001 else f"{test.p_value:.3f}"
    return Number(f"{test.statistic:,.2f} ({test.degrees_of_freedom})"), Number(chance)


def compare(
    results: Sequence[Any] | Mapping[str, Any], labels: Sequence[str] | None = None
) -> Comparison:
    """Set estimates side by side.

    Args:
        results: results or their run folders, in a list, or in a mapping from their labels.
        labels: the columns' headings. By default a folder's name, or (1), (2) and so on.

    Examples:
        >>> from ddc_lightning import LinearUtility, Problem, estimate
        >>> problem = Problem(np.full((2, 2, 2), 0.5), [[75, 25], [50, 50]], beta=0)
        >>> features = np.array([[[0, 0], [1, 0]], [[0, 0], [1, 1]]])
        >>> small, large = (estimate(problem, LinearUtility(features[..., :k])) for k in (1, 2))
        >>> compare({"small": small, "large": large}).tests.round(4)
          restricted general  statistic  degrees_of_freedom  p_value
        0      small   large    13.5288                   1   0.0002
    """
    runs = _labelled(results, labels)
    rows = {label: _estimates(run) for label, run in runs.items()}
    names = list(dict.fromkeys(name for table in rows.values() for name in table.index))
    estimates, errors = (
        pd.DataFrame({label: table[key].reindex(names) for label, table in rows.items()})
        for key in ("estimate", "std_error")
    )
    fit = pd.DataFrame({label: _fit(run) for label, run in runs.items()}, dtype=object)
    notes = [f"{label} has warnings: see its report." for label, x in runs.items() if x.warnings]
    if any(run.simulated for run in runs.values()):
        notes.insert(0, "The data are SIMULATED.")
    totals = {_choice_totals(run) for run in runs.values()}
    if len(totals) > 1:
        notes.append("The runs fit different choices, so their likelihoods cannot all be compared.")
    tests, doubts = likelihood_ratio_tests(runs)
    return Comparison(estimates, errors, fit.dropna(how="all"), tests, notes + doubts)


def _labelled(results: Any, labels: Sequence[str] | None) -> dict[str, Run]:
    if isinstance(results, Mapping):
        results, labels = list(results.values()), labels or list(results)
    if isinstance(results, str) or not isinstance(results, Sequence) or not results:
        raise InputError("compare needs a list of results or of run folders.")
    labels = _default_labels(results) if labels is None else [str(label) for label in labels]
    if not len(set(labels)) == len(labels) == len(results):
        raise InputError(f"Give {len(results)} different labels, one for each run, not {labels}.")
    return {label: _opened(run) for label, run in zip(labels, results, strict=True)}


def _default_labels(results: Sequence[Any]) -> list[str]:
    """Return as much of the end of each path as tells the runs apart, or else numbers."""
    if all(isinstance(run, str | os.PathLike) for run in results):
        paths = [Path(run).expanduser().resolve().parts for run in results]
        for depth in range(1, max(map(len, paths))):
            if len(set(labels := ["/".join(parts[-depth:]) for parts in paths])) == len(paths):
                return labels
    return [f"({number + 1})" for number in range(len(results))]


def _opened(run: Any) -> Run:
    if isinstance(run, Run):
        return run
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"compare takes results and run folders, not a {type(run).__name__}.")
    path = Path(run).expanduser()
    try:
        return Result.load(path)
    except InputError as error:
        try:
            return MixtureResult.load(path)
        except InputError:
            raise error from None


def _estimates(run: Run) -> pd.DataFrame:
    if "derived" not in run.answers:
        return run.parameters
    derived = run.answers["derived"].set_index("name")
    return pd.concat([run.parameters, derived.drop(run.parameters.index, errors="ignore")])


def _parts(run: Run) -> list[Result]:
    return [run] if isinstance(run, Result) else run.types


def _choice_totals(run: Run) -> tuple[float, ...]:
    totals = np.sum([part.problem.fit_counts.sum(0).cpu().numpy() for part in _parts(run)], 0)
    return tuple(np.sort(totals).round(3))


def _fit(run: Run) -> pd.Series:
    parts, diagnostics = _parts(run), run.diagnostics
    first = parts[0]
    figures = {
        "Observations": sum(part.problem.n_observations for part in parts),
        "Parameters": diagnostics.get("effective_parameters"),
        "Log-likelihood": run.log_likelihood,
        "Lost by the transitions": abs(diagnostics.get("transition_log_likelihood", 0)) or None,
        "AIC": diagnostics.get("aic"),
        "Held-out log-likelihood": diagnostics.get("held_out_log_likelihood"),
        "Discount factor": first.problem.beta if first.layout.beta_cell is None else None,
        "Networks": len(first.layout.functions) or None,
        "Estimator": first.settings["estimator"]["name"],
        "Standard errors": first.settings["errors"],
        "Converged": run.converged,
    }
    return pd.Series(figures, dtype=object)
