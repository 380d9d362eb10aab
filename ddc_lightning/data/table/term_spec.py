"""The terms of a study's utility, checked before any data are read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ddc_lightning.data.table.spec import (
    as_list,
    as_mapping,
    checked_settings,
    exclude,
    needs,
    require_name,
)
from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.mdp.factored import ACTION
from ddc_lightning.utility.bounds import UNBOUNDED, Bounds, as_bounds, as_fixed

_RESERVED_FOR_TERMS = ("beta",)
_RESTRICTIONS = ("nonnegative", "zero_at", "monotone")
_TERM_KEYS = ("actions", "times", "formula", "network", "fixed", "bounds", *_RESTRICTIONS)


@dataclass(frozen=True)
class TermSpec:
    name: str
    actions: list[Any] | None
    times: Expression
    formula: str | None
    network: list[str] | None
    nonnegative: bool
    zero_at: dict[str, Any]
    monotone: dict[str, str]
    bounds: dict[str | None, Bounds]  # by a formula's column, or under None for every coefficient
    parameters: list[str]  # those that `times` uses

    @property
    def key(self) -> str:
        return f"data.utility.{self.name}"


@dataclass(frozen=True)
class ParameterSpec:
    start: float
    bounds: Bounds


@dataclass(frozen=True)
class UtilitySpec:
    terms: list[TermSpec]
    parameters: dict[str, ParameterSpec]


def parse_utility(utility: Any, parameters: Any, states: list[str]) -> UtilitySpec:
    entries = as_mapping("data.utility", utility, "cost: {times: -stock}")
    entries = {name: each for name, each in entries.items() if each is not None}
    declared = {
        name: _parameter(name, each, [*states, *entries])
        for name, each in as_mapping("data.parameters", parameters, "rho: {start: 0.5}").items()
        if each is not None
    }
    terms = [_term(name, each, states, list(declared)) for name, each in entries.items()]
    if not terms:
        raise InputError("data.utility is empty. Give at least one term, with its settings.")
    for name in declared:
        if not any(name in term.parameters for term in terms):
            raise InputError(
                f"data.parameters.{name} is not used. Put it in the times of a term (a formula "
                "takes no parameters), or remove it."
            )
    return UtilitySpec(terms, declared)


def _parameter(name: Any, value: Any, taken: list[str]) -> ParameterSpec:
    require_name("A parameter in data.parameters", name, (*_RESERVED_FOR_TERMS, ACTION))
    key = f"data.parameters.{name}"
    if name in taken:
        raise InputError(f"{key} has the name of a term or a state variable. Choose another.")
    settings = checked_settings(key, value, ("start", "bounds", "fixed"), "start: 0.5")
    if "fixed" in settings:  # it overrides the rest, so that a command line can add it
        bounds = as_fixed(f"{key}.fixed", settings["fixed"])
        return ParameterSpec(bounds[0], bounds)
    lower, upper = as_bounds(f"{key}.bounds", settings.get("bounds", UNBOUNDED))
    margin = min(0.5, (upper - lower) / 2)
    usual = min(max(0.5, lower + margin), upper - margin)
    start = as_fixed(f"{key}.start", settings.get("start", usual))[0]
    if not lower <= start <= upper:
        raise InputError(f"{key}.start is {start:g}, outside its bounds. Move it inside them.")
    return ParameterSpec(start, (lower, upper))


def _bounds(key: str, settings: dict[str, Any]) -> dict[str | None, Bounds]:
    """Return the ranges of a term's coefficients. `fixed` overrides `bounds`."""
    ranges: dict[str | None, Bounds] = {}
    for setting, parse in (("bounds", as_bounds), ("fixed", as_fixed)):
        value = settings.get(setting)
        if value is not None and "network" in settings:
            raise InputError(
                f"{key}.{setting} needs a coefficient, and a network has none. Restrict it with "
                "nonnegative, zero_at or monotone, or write the known function in times."
            )
        if isinstance(value, Mapping) and "formula" in settings:
            ranges |= {str(x): parse(f"{key}.{setting}.{x}", each) for x, each in value.items()}
        elif value is not None:
            ranges = {None: parse(f"{key}.{setting}", value)}
    return ranges


def _term(name: Any, value: Any, states: list[str], parameters: list[str]) -> TermSpec:
    require_name("A term in data.utility", name, _RESERVED_FOR_TERMS)
    key = f"data.utility.{name}"
    settings = checked_settings(key, value, _TERM_KEYS, "actions: [buy], times: -price")
    exclude(key, settings, "formula", ["network"])
    network = as_list(f"{key}.network", settings.get("network"))
    if network == []:
        raise InputError(f"{key}.network is empty. List the state variables that it takes.")
    for variable in network or ():
        require_choice(f"state variable in {key}.network", variable, states)
    for restriction in _RESTRICTIONS:
        needs(key, settings, restriction, network is not None, "network")
    zero_at = as_mapping(f"{key}.zero_at", settings.get("zero_at"), "stock: 0")
    monotone = as_mapping(f"{key}.monotone", settings.get("monotone"), "stock: increasing")
    for variable in (*zero_at, *monotone):
        require_choice(f"input of {key}", variable, network or ())
    nonnegative = settings.get("nonnegative", False)
    require_choice(f"{key}.nonnegative", nonnegative, (True, False))
    times = Expression(f"{key}.times", settings.get("times", 1))
    used = [each for each in parameters if each in times.names]
    if used and network is not None:
        raise InputError(
            f"{key}.times uses the parameter '{used[0]}', which cannot multiply a network. Give "
            "the network those variables as inputs, or put the parameter in a term of its own."
        )
    return TermSpec(
        name=name,
        actions=as_list(f"{key}.actions", settings.get("actions")),
        times=times,
        formula=str(settings["formula"]) if "formula" in settings else None,
        network=network,
        nonnegative=bool(nonnegative),
        zero_at=zero_at,
        monotone=monotone,
        bounds=_bounds(key, settings),
        parameters=used,
    )
