"""What a data module reads and builds, in words, before anything is estimated."""

from collections.abc import Iterable, Iterator, Mapping
from textwrap import indent
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.data.table.module import TableDataModule
from ddc_lightning.data.table.sample import Sample
from ddc_lightning.data.table.spec import StateSpec
from ddc_lightning.data.table.variables import Variable, row_frame
from ddc_lightning.mdp.factored import ACTION
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.results.tables import format_value
from ddc_lightning.utility.architecture import Architecture

_THIN = 5  # observations
_SHOWN = 10
_LARGEST_TABLE = 24


def overview(data: Any, architecture: Architecture) -> Iterator[str]:
    """Yield one section at a time, so that those before a mistake can be read."""
    sample = data._sample if isinstance(data, TableDataModule) else None
    told: dict[str, Any] = {}
    if sample is not None:
        told = sample.notes
        dropped = {k: v for k, v in told.items() if _is_a_loss(k)}
        read = {k: v for k, v in told.items() if k not in dropped} | {"Rows used": len(sample.used)}
        yield _section(f"What was read from {data.path}", [*_notes(read), *_columns(sample)])
        yield _section("Rows dropped", _notes(dropped) or ["None."])
        yield _section("States", _states(sample))
    stage = data.first_stage
    problem, others = stage.problem, {k: v for k, v in stage.notes.items() if k not in told}
    yield _section("Actions", _actions(problem))
    if sample is not None:
        laws = [line for spec in sample.model.states for line in _law(sample, spec)]
        ends = [f"Nothing follows with probability: {x.text}" for x in [sample.model.ends] if x]
        yield _section("Laws of motion", laws + ends)
    if sample is None or not sample.space.continuous:
        yield _section("Thin cells", _thin_states(problem))
    if others:
        yield _section("First stage", _notes(others))
    layout = data.build_utility(stage, architecture).layout
    parts = {"Coefficients": list(layout.scalars), "Functions": [x.name for x in layout.functions]}
    yield _section("Utility", [f"{k}: {', '.join(names)}" for k, names in parts.items() if names])
    yield from (f"Warning: {message}" for message in stage.doubts)


def _section(title: str, lines: Iterable[str]) -> str:
    return "\n".join([title, *(indent(line, "  ") for line in lines)])


def _notes(notes: Mapping[str, Any]) -> list[str]:
    return [f"{label}: {format_value(note)}" for label, note in notes.items()]


def _is_a_loss(label: str) -> bool:
    return label.startswith(("Rows left out", "Rows without", "Rows where", "Spells that lack"))


def _spelled(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def _listed(values: Any) -> str:
    texts = [f"{x:g}" if isinstance(x, float) else str(x) for x in values[:_SHOWN]]
    if len(values) > _SHOWN:
        texts[-2:] = ["…", _listed(values[-1:])]
    return ", ".join(texts)


def _columns(sample: Sample) -> list[str]:
    rows = sample.rows
    lengths = np.bincount(rows.series)
    lengths = lengths[lengths > 0]
    spans = " to ".join(dict.fromkeys(f"{x:,}" for x in (lengths.min(), lengths.max())))
    lines = [
        f"Unit ({rows.units.name}): {spans} periods each",
        f"Time ({rows.times.name}): {_spelled(rows.times.min())} to {_spelled(rows.times.max())}",
    ]
    for name in rows.frame.columns.difference([rows.units.name, rows.times.name], sort=False):
        values = rows.frame[name].dropna()
        if values.dtype.kind == "O":
            lines.append(f"Column {name}: labels {_listed(sorted(values.unique()))}")
        else:
            lines.append(f"Column {name}: {_spelled(values.min())} to {_spelled(values.max())}")
    return lines


def _states(sample: Sample) -> list[str]:
    lines = [f"{len(sample.states):,} states"]
    for spec in sample.model.states:
        variable = sample.variables[spec.name]
        levels = variable.levels
        if variable.continuous:
            text = f"continuous, from {levels[0]:.4g} to {levels[-1]:.4g}"
        elif variable.edges is not None:
            text = f"{len(levels):,} bins, with edges {_listed(variable.edges)}"
        else:
            text = f"{len(levels):,} level{'s' * (len(levels) > 1)}: {_listed(levels)}"
        lines.append(f"{spec.name}: {text}")
    return lines


def _actions(problem: Problem) -> list[str]:
    chosen = problem.counts.sum(0).numpy()
    return [
        f"{label}: {count:,.0f} choices ({count / chosen.sum():.1%})"
        for label, count in zip(problem.actions, chosen, strict=True)
    ]


def _law(sample: Sample, spec: StateSpec) -> list[str]:
    name, given = spec.name, f", given {', '.join(spec.given)}" if spec.given else ""
    if spec.lag_of:
        return [f"{name}: last period's {spec.lag_of}"]
    if spec.rule:
        return [f"{name}: by the rule {spec.rule.text}"]
    if spec.probability:
        return [f"{name}: with the known probability {spec.probability.text}"]
    kind = "increments" if spec.increments else "frequencies"
    if spec.continuous:
        kind = "increments" if spec.increments else "a regression"
        return [f"{name}: {'drawn afresh' if name in sample.space.drawn else f'by {kind}{given}'}"]
    reset = (
        f", from {spec.reset_to or 'its lowest level'} if {spec.reset.text}" if spec.reset else ""
    )
    return [f"{name}: by {kind}{given}{reset}", *(indent(x, "  ") for x in _moves(sample, spec))]


def _moves(sample: Sample, spec: StateSpec) -> list[str]:
    """Tabulate the moves that the law is estimated from."""
    variables, today = sample.variables, sample.today
    own: Variable = variables[spec.name]
    seen = own.codes[today + 1] >= 0
    for parent in spec.parents:
        seen &= variables[parent].codes[today] >= 0
    today = today[seen]
    if not len(today):
        return []
    outcome = own.codes[today + 1]
    if spec.increments:
        origin = own.codes[today]
        if spec.reset:
            frame = row_frame({x: variables[x] for x in spec.reset.names}, today)
            resets = spec.reset.on_rows(frame, {}).to_numpy() == 1 if len(frame.columns) else False
            start = 0 if spec.reset_to is None else own.position("level", spec.reset_to)
            origin = np.where(resets, start, origin)
        outcome = outcome - origin
    parents = row_frame({x: variables[x] for x in spec.given}, today)
    by = [parents[x] for x in spec.given] or [np.full(len(today), "")]
    counts = pd.Series(outcome).groupby(by).value_counts()
    totals = counts.groupby(level=list(range(len(by)))).sum()
    lines = [f"{len(today):,} moves"]
    if spec.given:
        cells = np.prod([float(len(variables[x].levels)) for x in spec.given])
        lines[0] += (
            f" from {cells:,.0f} cells, of which {cells - len(totals):,.0f} have no move and "
            f"{(totals < _THIN).sum():,} have 1 to {_THIN - 1}"
        )
    if len(totals) <= _LARGEST_TABLE and len(np.unique(outcome)) <= _SHOWN + 2:
        table = counts.unstack(fill_value=0).sort_index(axis=1)
        names = [f"{x:+d}" if spec.increments else _listed(own.levels[[x]]) for x in table.columns]
        shares = table.div(table.sum(axis=1), axis=0).set_axis(names, axis=1)
        shares = shares.rename_axis(columns="step" if spec.increments else "next")
        lines.append(shares.assign(moves=table.sum(axis=1)).to_string(float_format="{:.3f}".format))
    return lines


def _thin_states(problem: Problem) -> list[str]:
    counts, available = problem.counts.numpy(), problem.available.numpy()
    visits = counts.sum(1)
    thin = np.flatnonzero((visits > 0) & (visits < _THIN))
    one_sided = (visits > 0) & ((counts > 0).sum(1) == 1) & (available.sum(1) > 1)
    lines = [
        f"States with no row: {(visits == 0).sum():,} of {len(visits):,}",
        f"States with 1 to {_THIN - 1} rows: {len(thin):,}, which hold "
        f"{visits[thin].sum() / visits.sum():.1%} of the rows",
        f"States where all rows choose alike: {one_sided.sum():,}",
    ]
    if len(thin) and problem.states is not None:
        thinnest = thin[np.argsort(visits[thin], kind="stable")[:_SHOWN]]
        choices = {f"{ACTION} {x}": counts[thinnest, at] for at, x in enumerate(problem.actions)}
        table = problem.states.iloc[thinnest].assign(**choices)
        lines += ["The thinnest:", indent(table.to_string(index=False, float_format="%g"), "  ")]
    return lines
