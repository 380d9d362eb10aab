"""The part of a report that states the model: utility, Bellman equation, states and sample."""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from ddc_lightning.first_stage.levels import find_level, is_numeric
from ddc_lightning.mdp.factored import ACTION
from ddc_lightning.reporting.markup import paragraph
from ddc_lightning.reporting.mathml import (
    applied,
    as_product,
    equation,
    fenced,
    joined,
    number,
    row,
    sign,
    symbol,
    tag,
    typeset,
    words,
)
from ddc_lightning.results.result import Result

if TYPE_CHECKING:
    from ddc_lightning.data.table.description import Study

_MOST_TERMS, _MOST_VALUES = 24, 8
_X, _A = symbol("x"), symbol("a")
_SHOCKS = {
    "gumbel": "independent Gumbel (logit)",
    "normal": "normal, with a difference of variance one (probit)",
    "nested": "nested logit",
}


def model_statement(result: Result, observations: float) -> list[str]:
    problem, study = result.problem, result.saved_study
    model = study.model if study else {}
    units = result.first_stage.get("Units")
    sample = f"The sample has {observations:,.0f} choices" + f" by {units or 0:,} units" * bool(
        units
    )
    discount = f"estimated at {problem.beta:.4g}"
    if result.layout.beta_cell is None:
        discount = f"fixed at {problem.beta:g}"
    shocks = problem.shocks.to_tree()
    kind = _SHOCKS.get(shocks.pop("name"), "of the given distribution")
    kind += "".join(f", {key} {value}" for key, value in shocks.items())
    ends = problem.ends is not None
    utilities = (
        _stated_utilities(result, study) if study and study.was_estimated else _any_utility(result)
    )
    return [
        paragraph(
            f"Each period a unit sees its state x, one of {problem.n_states:,}, and takes an "
            f"action a: {_listed(problem.actions)}. {sample}. The period's utility is:"
        ),
        *utilities,
        *(
            equation(words(f"{action} is available only if "), typeset(condition, True))
            for action, condition in (model.get("available") or {}).items()
            if condition is not None
        ),
        paragraph(
            f"Each action also gets a shock ε with mean zero: {kind}. The discount factor β is "
            f"{discount}. The value V of a state solves the Bellman equation, in which x′ is "
            "tomorrow's state:"
        ),
        _bellman(ends),
        *[paragraph("Here e is the probability that nothing follows this period.")] * ends,
        *(
            [equation(applied(symbol("e"), _X, _A), sign("="), typeset(model["ends"]))]
            if model.get("ends") is not None
            else []
        ),
        _states(result, model.get("states")),
    ]


def _listed(values: Any) -> str:
    texts = [f"{x:.6g}" if isinstance(x, float) else str(x) for x in values]
    if len(texts) > _MOST_VALUES:
        return f"{', '.join(texts[:3])}, …, {texts[-1]} ({len(texts):,} in all)"
    return ", ".join(texts)


def _coefficient(result: Result, name: str) -> str:
    if name in result.layout.fixed:
        value = result.layout.bounds[name][0]
        return fenced(number(value)) if value < 0 else number(value)
    return tag("msub", symbol("θ"), words(name))


def _utility(action: str, terms: list[tuple[str, str]]) -> str:
    """Take each term with its sign. Each is an element of its own, so that a long sum can wrap."""
    if len(terms) > _MOST_TERMS:
        terms = [*terms[:_MOST_TERMS], ("+", sign("⋯"))]
    (lead, first), *others = terms or [("+", number(0))]
    pieces = [applied(symbol("u"), _X, action) + sign("=") + row(sign(lead) * (lead != "+"), first)]
    pieces += [row(words(""), sign(mark), term) for mark, term in others]
    return equation('</math><math displaystyle="true">'.join(pieces))


def _stated_utilities(result: Result, study: "Study") -> list[str]:
    actions = result.problem.actions
    functions = {function.name for function in result.layout.functions}
    terms: list[list[tuple[str, str]]] = [[] for _ in actions]
    notes = [
        f"The parameter {name} is "
        + (f"fixed at {each.start:g}." if name in result.layout.fixed else "estimated.")
        for name, each in study.utility.parameters.items()
    ]
    for term in study.utility.terms:
        parts = [
            [_coefficient(result, name), *[words(column)] * (column not in ("", "constant"))]
            for name in result.layout.scalars
            for owner, _, column in [name.partition(".")]
            if owner == term.name
        ]
        if term.name in functions:
            parts = [[applied(symbol(term.name), *map(symbol, term.network or ()))]]
            shape = [f", zero at {name} = {value}" for name, value in term.zero_at.items()]
            shape += [f", {direction} in {name}" for name, direction in term.monotone.items()]
            shape += [", never negative"] * term.nonnegative
            notes.append(f"The function {term.name} is a neural network{''.join(shape)}.")
        mark, times = as_product(term.times.text)
        for label in actions if term.actions is None else term.actions:
            position = find_level("action", label, study.variables[ACTION].levels)
            terms[position] += [(mark, joined("·", [*part, *times])) for part in parts]
    equations = [_utility(words(action), own) for action, own in zip(actions, terms, strict=True)]
    return [*equations, paragraph(" ".join(["Each θ is estimated.", *notes]))]


def _any_utility(result: Result) -> list[str]:
    """Without a study, the layout still tells which coefficients and functions there are."""
    layout = result.layout

    def weight(name: str) -> str:
        return applied(tag("msub", symbol("w"), words(name)), _X, _A)

    loaded = set(layout.loading.indices.tolist())
    linear = [name for name, cell in layout.scalars.items() if cell in loaded]
    terms = [joined("·", [_coefficient(result, name), weight(name)]) for name in linear]
    terms += [
        joined("·", [applied(symbol(f.name), *map(symbol, f.inputs)), weight(f.name)])
        for f in layout.functions
    ]
    note = "Each w is a known function. Each θ is estimated, and so is any named function."
    named = len(layout.scalars) + sum(len(function.inputs) for function in layout.functions)
    if named + sum(map(len, layout.corrections.values())) < layout.n_cells:
        terms.append(applied(symbol("g"), _X, _A))
        note += " The utility's own code computes g from its parameters."
    return [_utility(_A, [("+", term) for term in terms]), paragraph(note)]


def _bellman(ends: bool) -> str:
    expected = '<mi mathvariant="normal">E</mi>'
    later = applied(symbol("V"), row(_X, sign("′")))
    future = [symbol("β"), row(expected, fenced(row(later, sign("|"), _X, sign(","), _A), "[]"))]
    if ends:
        future.insert(1, fenced(joined("−", [number(1), applied(symbol("e"), _X, _A)])))
    terms = [applied(symbol("u"), _X, _A), tag("msub", symbol("ε"), _A), joined("·", future)]
    best = words(" ") + tag("munder", symbol("max"), _A) + fenced(joined("+", terms), "{}")
    return equation(applied(symbol("V"), _X), sign("="), expected, best)


def _states(result: Result, stated: Any) -> str:
    problem = result.problem
    factors = getattr(problem.transitions, "factors", {})
    lines = []
    for name, values in problem.states.items():
        if stated is not None:
            law = _law(str(name), (stated.get(name) if isinstance(stated, Mapping) else {}) or {})
        elif name in factors:
            law = escape(f"A table of probabilities, {_given(factors[name].parents)}.")
        else:
            law = "Part of the model's transition probabilities."
        variable = result.study.get("variables", {}).get(name, {})
        cells = [escape(str(name)), escape(_values(values, variable)), law]
        lines.append(tag("tr", *(tag("td", cell) for cell in cells)))
    header = tag("tr", *(tag("th", x) for x in ("state variable", "values", "law of motion")))
    return f'<div class="table">{tag("table", header, *lines)}</div>'


def _values(values: pd.Series, variable: Mapping[str, Any]) -> str:
    if variable.get("continuous"):
        return "continuous, from {:.6g} to {:.6g}".format(*variable["levels"])
    distinct = values.drop_duplicates()
    listed = _listed(distinct.sort_values() if is_numeric(values) else distinct)
    return f"the means of {len(distinct)} bins: {listed}" if variable.get("edges") else listed


def _given(parents: Any) -> str:
    parents = [parents] if isinstance(parents, str) else parents
    return f"given {', '.join(parents)}" if parents else "drawn afresh each period"


def _law(name: str, settings: Mapping[str, Any]) -> str:
    settings = {key: value for key, value in settings.items() if value is not None}
    tomorrow = symbol(f"{name}′")
    if (rule := settings.get("rule", settings.get("lag_of"))) is not None:
        return equation(tomorrow, sign("="), typeset(rule))
    if "probability" in settings:
        chance = applied(symbol("Pr"), joined("=", [tomorrow, symbol("next")]))
        return equation(chance, sign("="), typeset(settings["probability"]))
    if settings.get("transition") == "increments":
        parents = settings.get("given", [] if "reset" in settings else [ACTION])
        text = "Estimated increments" + f", {_given(parents)}" * bool(parents)
        if "reset" in settings:
            text += f", from {settings.get('reset_to', 'the lowest value')} if {settings['reset']}"
        return escape(f"{text}.")
    parents = settings.get("given", [name, ACTION])
    method = "An estimated regression" if settings.get("continuous") and parents else "Frequencies"
    return escape(f"{method}, {_given(parents)}.")
