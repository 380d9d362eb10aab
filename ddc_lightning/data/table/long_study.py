"""Rewrite a study of a long file for the rows that `long` makes, with one for each period."""

from dataclasses import replace
from typing import Any

from ddc_lightning.data.table import spec
from ddc_lightning.data.table.long import CHOICE_SET, LongFormat, action_words
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import find_level
from ddc_lightning.mdp.factored import ACTION

_EXPRESSIONS = ("rule", "reset", "probability")


def state_entries(states: Any) -> dict[Any, dict[str, Any]]:
    if isinstance(states, list | tuple):
        states = dict.fromkeys(spec.as_list("data.states", states) or ())
    entries = spec.as_mapping("data.states", states, "fare: {given: []}")
    return {
        name: {
            k: v
            for k, v in spec.as_mapping(f"data.states.{name}", each, "given: []").items()
            if v is not None
        }
        for name, each in entries.items()
    }


def state_columns(states: Any) -> dict[str, Expression]:
    return {
        name: Expression(f"data.states.{name}.column", each.get("column", name), or_column=True)
        for name, each in state_entries(states).items()
        if "lag_of" not in each and name != CHOICE_SET
    }


def with_lags(long: LongFormat, states: Any) -> LongFormat:
    """The lag of a variable that is each action's own is each action's own too."""
    own = dict(long.own_values)
    for name, settings in state_entries(states).items():
        if (source := str(settings.get("lag_of"))) in own:
            own[name] = {k: name + each.removeprefix(source) for k, each in own[source].items()}
    return replace(long, own_values=own)


def rewritten_states(long: LongFormat, states: Any, chosen: str, static: bool) -> dict[str, Any]:
    """Return `data.states` with one variable for each action in place of each own attribute."""
    entries, result = state_entries(states), {}
    for name, settings in entries.items():
        for action, variable in long.own_values.get(name, {None: name}).items():
            if variable != name and variable in entries:
                raise InputError(f"data.states.{variable} is also made from {name}. Rename it.")
            result[variable] = _for_action(long, settings, action, chosen)
            if variable in long.constant:
                result[variable] = {"rule": variable}
    if long.has_sets:
        result[CHOICE_SET] = {"given": [] if static else [CHOICE_SET]} | entries.get(CHOICE_SET, {})
    else:
        result.pop(CHOICE_SET, None)
    return result


def _for_action(
    long: LongFormat, settings: dict[str, Any], action: str | None, chosen: str
) -> dict[str, Any]:
    settings, own = dict(settings), _own_names(long, action)
    if "given" in settings:
        settings["given"] = [
            each
            for name in spec.as_list("given", settings["given"]) or ()
            for each in (
                [own[name]] if name in own else long.own_values.get(name, {0: name}).values()
            )
        ]
    if action is not None:
        settings.pop("column", None)
        if "lag_of" in settings:
            settings["lag_of"] = own[settings["lag_of"]]
        quote = '"' if "'" in action else "'"
        own[chosen] = f"({ACTION} == {quote}{action}{quote})"
        for key in filter(settings.__contains__, _EXPRESSIONS):
            settings[key] = Expression(key, settings[key]).renamed(own)
    return settings


def _own_names(long: LongFormat, action: str | None) -> dict[str, str]:
    return {name: each[action] for name, each in long.own_values.items() if action in each}


def rewritten_availability(long: LongFormat, available: Any) -> dict[Any, str]:
    """Return `data.available`, in which an action also needs its row."""
    conditions: dict[Any, list[str]] = {action: [] for action in long.actions}
    if long.has_sets:
        for action, word in zip(long.actions, action_words(long.actions), strict=True):
            conditions[action].append(f"offers({CHOICE_SET}, '{word}')")
    for label, condition in spec.expressions("data.available", available, "van: fare < 9").items():
        action = long.actions[find_level("action in data.available", label, long.actions)]
        conditions[action].append(f"({condition.renamed(_own_names(long, str(action)))})")
    return {action: " and ".join(texts) for action, texts in conditions.items() if texts}
