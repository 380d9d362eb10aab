"""The exceptions and the warning that the package raises."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from inspect import signature
from typing import Any
from warnings import warn


class InputError(ValueError):
    """A user's mistake. The message names the cause and the remedy.

    Examples:
        >>> require_count("starts", 0)
        Traceback (most recent call last):
        ddc_lightning.errors.InputError: starts must be a whole number of at least 1, not 0.
    """


class ConvergenceError(RuntimeError):
    """A fixed point that later steps depend on was not solved to its tolerance.

    Examples:
        >>> import torch
        >>> from ddc_lightning import Problem, solve_bellman
        >>> problem = Problem([[[1.0]], [[1.0]]], counts=[[1, 1]], beta=0.9)
        >>> solve_bellman(problem, torch.full((1, 2), torch.nan).double()).checked()
        Traceback (most recent call last):
        ddc_lightning.errors.ConvergenceError: The Bellman equation was not solved: ...
    """


class EstimationWarning(UserWarning):
    """The estimate exists, but there is a reason to doubt part of it.

    Examples:
        To stop a script at the first doubt:

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=EstimationWarning):
        ...     emit(["A doubt."])
        Traceback (most recent call last):
        ddc_lightning.errors.EstimationWarning: A doubt.
    """


def emit(messages: Iterable[str], stacklevel: int = 3) -> None:
    for message in messages:
        warn(message, EstimationWarning, stacklevel)


def unknown(kind: str, name: object, options: Iterable[object]) -> InputError:
    """Return the error for a name that is not among `options`, with the nearest one."""
    legal = [str(option) for option in options]
    folded = {option.lower(): option for option in legal}
    close = get_close_matches(str(name).lower(), folded, n=1)
    hint = f" Did you mean '{folded[close[0]]}'?" if close else ""
    return InputError(f"Unknown {kind} '{name}'.{hint} Choose from: {', '.join(legal)}.")


def require_choice(kind: str, name: object, options: Iterable[object]) -> None:
    legal = list(options)
    if name not in legal:
        raise unknown(kind, name, legal)


def require_count(name: str, value: object, minimum: int = 1) -> None:
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not whole or value < minimum:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def look_up(
    kind: str, choice: Any, options: Mapping[str, type], inherited: type | None = None
) -> tuple[Any, dict[str, Any]]:
    """Return the class and settings that a name, or a mapping of `name` and settings, asks for."""
    settings = dict(choice) if isinstance(choice, Mapping) else {"name": choice}
    name = settings.pop("name", None)
    require_choice(kind, name, options)
    legal = [
        key
        for owner in (options[name], inherited or options[name])
        for key, parameter in signature(owner).parameters.items()
        if parameter.default is not parameter.empty
    ]
    for key in settings:
        require_choice(f"setting of {name}", key, dict.fromkeys(legal))
    return options[name], settings
