"""The free-form parts of a study file, checked before any data are read."""

import keyword
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise
from typing import Any

from ddc_lightning.errors import InputError, require_choice, require_count
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.mdp.factored import ACTION

# The outputs have columns and rows with these names.
_RESERVED_FOR_STATES = (
    *(ACTION, "next", "unit", "period", "measure"),
    *("estimate", "std_error", "lower", "upper", "baseline", "counterfactual", "change"),
)
_BINNINGS = ("levels", "quantiles", "bins", "edges")
_STATE_KEYS = (
    *("column", "lag_of", *_BINNINGS, "range", "continuous", "nodes"),
    *("transition", "given", "reset", "reset_to", "rule", "probability"),
)
_NUMBER = r"\s*(-?\d+(?:\.\d+)?)\s*"
_RANGE = re.compile(rf"{_NUMBER}\.\.{_NUMBER}(?:by{_NUMBER})?")
_MOST_LEVELS = 1_000_000
_MOST_NODES = 5000


@dataclass(frozen=True)
class StateSpec:
    name: str
    column: Expression | None
    lag_of: str | None
    levels: list[Any] | None
    quantiles: int | None
    bins: int | None
    edges: list[float] | None  # with `bins` or `continuous`, the two ends of the range
    increments: bool
    given: list[str]
    reset: Expression | None
    reset_to: Any
    rule: Expression | None
    probability: Expression | None = None
    continuous: bool = False
    nodes: int | None = None

    @property
    def is_estimated(self) -> bool:
        return self.rule is None and self.probability is None

    @property
    def is_number(self) -> bool:
        """Whether a labelled number must serve as its number."""
        computed = self.probability or (self.rule and self.rule.text != self.name)
        binned = self.quantiles or self.bins or self.edges
        return bool(computed or binned or self.continuous or self.increments)

    @property
    def parents(self) -> list[str]:
        """The names that tomorrow's value depends on."""
        if known := self.rule or self.probability:
            return known.names
        return [
            *self.given,
            *[self.name] * self.increments,
            *(self.reset.names if self.reset else ()),
        ]

    @property
    def key(self) -> str:
        return f"data.states.{self.name}"


def as_mapping(key: str, value: Any, example: str) -> dict[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{key} must be a mapping, such as {{{example}}}, not {value!r}.")
    return dict(value or {})


def as_list(key: str, value: Any) -> list[Any] | None:
    if value is None:
        return None
    items = [value] if isinstance(value, str | int | float) else value
    if isinstance(items, Mapping) or not all(isinstance(x, str | int | float) for x in items):
        raise InputError(f"{key} must be a list of names or numbers, not {value!r}.")
    if len(set(items)) < len(items):
        raise InputError(f"{key} lists an entry twice: {list(items)}.")
    return list(items)


def require_name(key: str, name: Any, reserved: Collection[str] = ()) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d_]\w{0,59}", name):
        hint = " YAML reads a bare yes, no, on or off as true or false." * isinstance(name, bool)
        raise InputError(
            f"{key} has the name {name!r}. Use up to 60 letters, digits and underscores, starting "
            f"with a letter.{hint}"
        )
    if name.lower() in reserved or keyword.iskeyword(name):
        raise InputError(f"{key} has the name '{name}', which is reserved. Choose another.")


def parse_states(states: Any) -> list[StateSpec]:
    if isinstance(states, list | tuple):
        states = dict.fromkeys(as_list("data.states", states) or ())
    entries = as_mapping("data.states", states, "stock: {quantiles: 5}")
    if not entries:
        raise InputError("data.states is empty. Name at least one state variable.")
    for name in entries:
        require_name("A state variable in data.states", name, _RESERVED_FOR_STATES)
    specs: dict[str, StateSpec] = {}
    for name, settings in entries.items():
        state = _state(name, settings, list(entries))
        source = specs.get(str(state.lag_of))
        specs[name] = replace(state, continuous=True) if source and source.continuous else state
    for state in specs.values():
        for parent in state.parents if state.is_estimated and not state.continuous else ():
            if parent in specs and specs[parent].continuous:
                raise InputError(
                    f"{state.key} is counted given '{parent}', which is continuous. Bin a copy of "
                    f"'{parent}' for this purpose, or state the law with a rule or a probability."
                )
    return list(specs.values())


def checked_settings(key: str, value: Any, legal: Collection[str], example: str) -> dict[str, Any]:
    settings = as_mapping(key, value, example)
    for name in settings:
        # YAML ends a value at a comma between braces, and takes the rest for a key.
        if settings[name] is None and str(name).count(")") > str(name).count("("):
            raise InputError(f"{key} has an expression with a comma. Put it in quotes.")
        require_choice(f"key in {key}", name, legal)
    return {name: setting for name, setting in settings.items() if setting is not None}


def exclude(key: str, settings: Mapping[str, Any], name: str, others: Collection[str]) -> None:
    for other in others:
        if name in settings and other in settings and other != name:
            raise InputError(f"{key} has both {name} and {other}. Remove one.")


def needs(key: str, settings: Mapping[str, Any], name: str, met: bool, remedy: str) -> None:
    if name in settings and not met:
        raise InputError(f"{key}.{name} applies only together with {remedy}.")


def _state(name: str, value: Any, names: list[str]) -> StateSpec:
    key = f"data.states.{name}"
    settings = checked_settings(key, value, _STATE_KEYS, "quantiles: 5")
    for binning in _BINNINGS:
        exclude(key, settings, binning, _BINNINGS)
    exclude(key, settings, "lag_of", _STATE_KEYS)
    exclude(key, settings, "rule", ("transition", "given", "probability"))
    exclude(key, settings, "probability", ("transition", "given"))
    continuous = settings.get("continuous", False)
    require_choice(f"{key}.continuous", continuous, (True, False))
    if continuous:
        exclude(key, settings, "continuous", (*_BINNINGS, "probability"))
    needs(key, settings, "nodes", continuous, "continuous: true")
    require_count(f"{key}.nodes", settings.get("nodes", 2), minimum=2)
    if settings.get("nodes", 2) > _MOST_NODES:
        raise InputError(f"{key}.nodes must be at most {_MOST_NODES:,}.")
    if continuous and not isinstance(settings.get("reset_to", 0), int | float):
        raise InputError(f"{key}.reset_to must be a number, not {settings['reset_to']!r}.")
    transition = settings.get("transition", "frequencies")
    require_choice(f"{key}.transition", transition, ("frequencies", "increments"))
    increments = transition == "increments"
    needs(key, settings, "range", "bins" in settings or continuous, "bins, or continuous: true")
    needs(key, settings, "reset", increments, "transition: increments")
    needs(key, settings, "reset_to", "reset" in settings, "reset")
    for count in ("quantiles", "bins"):
        require_count(f"{key}.{count}", settings.get(count, 2), minimum=2)
    lag_of = settings.get("lag_of")
    if lag_of is not None:
        earlier = [*names[: names.index(name)], ACTION]
        require_choice(f"{key}.lag_of (the action or an earlier state variable)", lag_of, earlier)
    default = [name, ACTION] if not increments else [] if "reset" in settings else [ACTION]
    given = as_list(f"{key}.given", settings.get("given", default)) or []
    for parent in given:
        require_choice(f"variable in {key}.given", parent, [*names, ACTION])
    if increments and name in given:
        raise InputError(
            f"{key}: increments do not depend on the variable's own level. Take '{name}' out of "
            "given, or use frequencies."
        )

    def expression(setting: str, default: str | None = None) -> Expression | None:
        text = settings.get(setting, default)
        return None if text is None else Expression(f"{key}.{setting}", text, setting == "column")

    return StateSpec(
        name=name,
        column=None if lag_of else expression("column", name),
        lag_of=lag_of,
        levels=_levels(f"{key}.levels", settings.get("levels")),
        quantiles=settings.get("quantiles"),
        bins=settings.get("bins"),
        edges=_edges(key, settings),
        increments=increments,
        given=given,
        reset=expression("reset"),
        reset_to=settings.get("reset_to"),
        rule=expression("rule", lag_of),
        probability=expression("probability"),
        continuous=bool(continuous),
        nodes=settings.get("nodes"),
    )


def _levels(key: str, value: Any) -> list[Any] | None:
    """Take a list, or a range such as `16..65` or `0..25 by 0.125`."""
    if not isinstance(value, str) or ".." not in value:
        return as_list(key, value)
    match = _RANGE.fullmatch(value)
    low, high, step = map(Decimal, match.groups("1") if match else "001")
    if not (low < high and step > 0 and (high - low) / step < _MOST_LEVELS) or (high - low) % step:
        raise InputError(
            f"{key} must be a list, or a rising range such as 16..65 or 0..25 by 0.125 that ends "
            f"on a step and has at most {_MOST_LEVELS:,} levels, not {value!r}."
        )
    return [float(low + k * step) for k in range(int((high - low) / step) + 1)]


def _edges(key: str, settings: Mapping[str, Any]) -> list[float] | None:
    name = "range" if "range" in settings else "edges"
    edges = as_list(f"{key}.{name}", settings.get(name))
    if edges is None:
        return None
    numbers = all(isinstance(edge, int | float) and math.isfinite(edge) for edge in edges)
    enough = len(edges) == 2 if name == "range" else len(edges) > 2
    if not (numbers and enough and all(low < high for low, high in pairwise(edges))):
        raise InputError(
            f"{key}.{name} must list {'two' if name == 'range' else 'three or more'} finite, "
            f"rising numbers, not {edges}. Values beyond them join the end bins."
        )
    return edges


def expressions(key: str, settings: Any, example: str) -> dict[Any, Expression]:
    entries = as_mapping(key, settings, example).items()
    return {name: Expression(f"{key}.{name}", text) for name, text in entries if text is not None}
