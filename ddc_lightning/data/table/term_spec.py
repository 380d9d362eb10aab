"""The terms of a study's utility, checked before any data are read."""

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

_RESERVED_FOR_TERMS = ("beta",)
_RESTRICTIONS = ("nonnegative", "zero_at", "monotone")
_TERM_KEYS = ("actions", "times", "formula", "network", *_RESTRICTIONS)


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

    @property
    def key(self) -> str:
        return f"data.utility.{self.name}"


@dataclass(frozen=True)
class UtilitySpec:
    terms: list[TermSpec]


def parse_utility(utility: Any, parameters: Any, states: list[str]) -> UtilitySpec:
    entries = as_mapping("data.utility", utility, "cost: {times: -stock}")
    terms = [_term(name, each, states) for name, each in entries.items() if each is not None]
    if not terms:
        raise InputError("data.utility is empty. Give at least one term, with its settings.")
    return UtilitySpec(terms)


def _term(name: Any, value: Any, states: list[str]) -> TermSpec:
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
    return TermSpec(
        name=name,
        actions=as_list(f"{key}.actions", settings.get("actions")),
        times=Expression(f"{key}.times", settings.get("times", 1)),
        formula=str(settings["formula"]) if "formula" in settings else None,
        network=network,
        nonnegative=bool(nonnegative),
        zero_at=zero_at,
        monotone=monotone,
    )
