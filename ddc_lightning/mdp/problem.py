"""Everything about a model except its utility."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.endings import Ending, with_ends, without_ends
from ddc_lightning.mdp.factored import Factor, FactoredTransitions
from ddc_lightning.mdp.frequencies import adjusted_frequencies
from ddc_lightning.mdp.interpolated import Interpolated, Interpolation
from ddc_lightning.mdp.laws import Law
from ddc_lightning.mdp.panel import Panel
from ddc_lightning.mdp.reachable import Reachable
from ddc_lightning.mdp.shocks import UNAVAILABLE, Shocks, as_shocks
from ddc_lightning.mdp.tensors import as_mask, as_tensor, require_nonnegative
from ddc_lightning.mdp.transitions import DenseTransitions, SparseTransitions, Transitions

_SMALLEST_CCP = 1e-200
_FEW_STATES, _SPARSE_SHARE = 750, 0.02


class Problem:
    """A finite-state model with X states and A actions, and its data.

    Args:
        transitions: an (A, X, X) array, a list of SciPy sparse matrices, or an operator.
        counts: (X, A) numbers of observed choices. They need not be whole.
        beta: the discount factor, in [0, 1). It may be 1 if the process surely ends.
        ccp: (X, A) first-stage choice probabilities, or a function that returns them when they
            are first needed. By default, adjusted frequencies.
        available: (X, A) mask of the actions that can be chosen.
        shocks: "gumbel", "normal", or a `Shocks` instance.
        fit_states: (X,) mask of the states whose choices carry weight in estimation.
        panel: the rows behind `counts`, for clustering, the bootstrap and latent types.
        states: a table with one row for each state, which labels the outputs.
        actions: a label for each action.
        laws: how the kernel's tables were estimated. None says nothing, and () that all are known.
        ends: (X, A) probabilities that nothing follows this period. What follows is worth zero.
        entries: (X,) numbers of units that are first seen in each state. By default, the panel's.
        space: for a study, the tree of its `StateSpace`.

    Examples:
        A machine is new or worn. Running wears it, and scrapping it ends the process.

        >>> run, scrap = [[0.5, 0.5], [0, 1]], np.zeros((2, 2))
        >>> problem = Problem([run, scrap], [[90, 10], [60, 40]], 0.95, ends=[[0, 1], [0, 1]])
        >>> problem.shape, problem.n_observations
        ((2, 2), 200.0)
    """

    def __init__(
        self,
        transitions: Any,
        counts: Any,
        beta: float,
        ccp: Any = None,
        available: Any = None,
        *,
        shocks: Shocks | str | Mapping[str, Any] | None = None,
        fit_states: Any = None,
        panel: Panel | None = None,
        states: pd.DataFrame | None = None,
        actions: Sequence[Any] | None = None,
        laws: Sequence[Law] | None = None,
        ends: Any = None,
        entries: Any = None,
        space: dict[str, Any] | None = None,
    ) -> None:
        self.beta = checked_beta(beta, may_end=True)
        mask = None if available is None else as_mask("available", available, np.shape(available))
        self.transitions = _ending_transitions(transitions, ends, mask)
        self.ends = self.transitions.ends if isinstance(self.transitions, Ending) else None
        shape = self.shape = (self.transitions.n_states, self.transitions.n_actions)
        self.n_states, self.n_actions = shape
        if self.n_actions < 2:
            raise InputError("A choice model needs at least two actions, and this one has one.")
        device = self.transitions.device
        self.counts = as_tensor("counts", counts, shape).to(device, copy=True)
        mask = torch.ones(shape) if mask is None else mask
        self.available = as_mask("available", mask, shape).to(device)
        fit_states = torch.ones(shape[0]) if fit_states is None else fit_states
        self.fit_states = as_mask("fit_states", fit_states, shape[:1]).to(device)
        self.fit_counts = self.counts * self.fit_states[:, None]
        self.actions = [str(label) for label in (range(shape[1]) if actions is None else actions)]
        self.states = pd.DataFrame({"state": range(shape[0])}) if states is None else states
        self.panel = panel
        self.laws = None if laws is None else [law for law in laws if len(law.values)]
        self.space = space
        self._entries = None if entries is None else as_tensor("entries", entries, shape[:1])
        self._check_data()
        self._check_future()
        self.shocks = as_shocks(shocks).resolve(self.actions)
        self._ccp = ccp if ccp is None or callable(ccp) else self._checked(ccp)

    @cached_property
    def ccp(self) -> Tensor:
        if self._ccp is None:
            return adjusted_frequencies(self.counts, self.available)
        return self._checked(self._ccp()) if callable(self._ccp) else self._ccp

    def _check_data(self) -> None:
        require_nonnegative("counts", self.counts)
        if (len(self.states), len(set(self.actions))) != self.shape:
            raise InputError(
                f"states and actions must label {self.n_states} states and {self.n_actions} "
                f"distinct actions, not {len(self.states)} and {len(set(self.actions))}."
            )
        if not self.available.any(1).all():
            state = int((~self.available.any(1)).nonzero()[0])
            raise InputError(f"No action is available in state {state}. Allow at least one.")
        forbidden = (self.counts > 0) & ~self.available
        if forbidden.any():
            state, action = forbidden.nonzero()[0].tolist()
            raise InputError(
                f"Action '{self.actions[action]}' is observed in state {state}, where it is not "
                "available. Correct the counts or the mask."
            )
        if not self.fit_counts.any():
            raise InputError("counts are all zero, so there are no choices to estimate from.")
        if not isinstance(self.panel, Panel | None):
            raise InputError(
                f"panel must be a Panel, not a {type(self.panel).__name__}. Build it with "
                "Panel.from_rows(unit, state, action)."
            )
        if self.panel is not None and not np.allclose(
            self.panel.counts(*self.shape), self.counts.cpu().numpy()
        ):
            raise InputError("counts differ from the panel's. Use panel.counts(X, A).")

    def _check_future(self) -> None:
        kernel = self.transitions
        checked_beta(self.beta, may_end=not kernel.endless)
        if self.beta == 1 and isinstance(kernel, Ending) and not kernel.surely_ends(self.available):
            raise InputError(
                "beta=1 needs a process that ends whatever is chosen, and this one can go on for "
                "ever. Use a beta below 1, or add a horizon or a chance of ending to ends."
            )
        leaks = without_ends(kernel).leaks
        if (
            leaks is not None
            and (leaks & self.available & (self.ends is None or self.ends < 1)).any()
        ):
            raise InputError(
                "This model holds only the states that it could reach, and the change leads to "
                "others. Make it in the study, or through counterfactual()."
            )

    @property
    def entries(self) -> Tensor:
        """Where the process begins: the units' first states if they are known, else all visits."""
        if self.panel is None:
            return self.counts.sum(1) if self._entries is None else self._entries.to(self.counts)
        totals = np.bincount(self.panel.first_states, self.panel.weights, self.n_states)
        return torch.from_numpy(totals).to(self.counts)

    def _checked(self, ccp: Any) -> Tensor:
        policy = as_tensor("ccp", ccp, self.shape).to(self.counts.device)
        require_nonnegative("ccp", policy)
        policy = policy * self.available
        sums = policy.sum(1, keepdim=True)
        error, state = (sums[:, 0] - 1).abs().max(0)
        if error > 1e-6:
            raise InputError(
                "Each row of ccp must sum to one over the available actions, but row "
                f"{int(state)} sums to {float(sums[state]):.8g}."
            )
        policy = policy / sums if error > 1e-13 else policy
        return policy.clamp(min=_SMALLEST_CCP) * self.available

    @property
    def n_observations(self) -> float:
        return float(self.counts.sum())

    def held_out_counts(self) -> Tensor:
        """Return the (X, A) choices of the panel's units that have no weight in the estimate."""
        if self.panel is None or self.panel.weights.all():
            return torch.zeros_like(self.counts)
        counts = torch.as_tensor(self.panel.reweighted(self.panel.weights == 0).counts(*self.shape))
        return counts.to(self.counts) * self.fit_states[:, None] * self.available

    def mask(self, values: Tensor) -> Tensor:
        """Rule out the unavailable actions among (…, X, A) values."""
        return values.masked_fill(~self.available, UNAVAILABLE)

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with other arguments. Pass `ccp=None` to estimate it afresh."""
        stale = {"laws": None} if "transitions" in changes else {}
        return Problem(**{**self._arguments(), **stale, **changes})

    def _arguments(self) -> dict[str, Any]:
        names = "counts beta available shocks fit_states panel states actions laws ends space"
        arguments = {name: getattr(self, name) for name in names.split()}
        return arguments | {
            "transitions": without_ends(self.transitions),
            "ccp": self._ccp if callable(self._ccp) else self.ccp,
            "entries": self._entries,
        }

    def to_tree(self) -> dict[str, Any]:
        arguments = self._arguments().items()
        tree = {name: v.to_tree() if name in _NESTED and v else v for name, v in arguments}
        return tree | {
            "ccp": self.ccp,
            "laws": None if self.laws is None else [law.to_tree() for law in self.laws],
            "entries": self._entries if self.panel is None else self.entries,
        }

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Problem":
        transitions = _kernel_from_tree(tree["transitions"])
        panel = tree["panel"] and Panel.from_tree(tree["panel"])
        laws = tree.get("laws") and [Law.from_tree(law) for law in tree["laws"]]
        return cls(**{**tree, "transitions": transitions, "panel": panel, "laws": laws})


_NESTED = ("transitions", "shocks", "panel")


def _kernel_from_tree(tree: dict[str, Any]) -> Any:
    match tree["kind"]:
        case "factored":
            factors = {name: Factor(*parts) for name, parts in tree["factors"].items()}
            return FactoredTransitions(factors, tree["n_actions"], tree.get("signed", ()))
        case "reachable":
            return Reachable(_kernel_from_tree(tree["grid"]), tree["numbers"])
        case "interpolated":
            return Interpolated(_kernel_from_tree(tree["nodes"]), Interpolation(**tree["rows"]))
    return tree["matrices"]


def checked_beta(beta: Any, may_end: bool = False) -> float:
    try:
        if not isinstance(beta, bool | str) and (0 <= float(beta) < 1 or (may_end and beta == 1)):
            return float(beta)
    except (TypeError, ValueError):
        pass
    hint = " It can be 1 only in a model that ends: see docs/endings.md." * (
        str(beta) in ("1", "1.0")
    )
    raise InputError(f"beta must be a discount factor in [0, 1), such as 0.95, not {beta!r}.{hint}")


def _ending_transitions(transitions: Any, ends: Any, available: Tensor | None) -> Transitions:
    """Return the kernel with its ends. A row may be zero where the process surely ends."""
    if ends is None:
        return _as_transitions(transitions, available)
    chances = as_tensor("ends", ends, None if available is None else tuple(available.shape))
    if chances.ndim != 2 or chances.min() < 0 or chances.max() > 1:
        raise InputError("ends must hold a probability in [0, 1] for each state and action.")
    if available is None and not isinstance(transitions, Transitions):
        with suppress(TypeError, IndexError):
            as_tensor("ends", chances, (np.shape(transitions[0])[0], len(transitions)))
    goes_on = (chances < 1) if available is None else (chances < 1) & available
    kernel = without_ends(_as_transitions(transitions, goes_on))
    chances = as_tensor("ends", chances, (kernel.n_states, kernel.n_actions))
    return with_ends(kernel, chances.to(kernel.device, copy=True))


def _as_transitions(transitions: Any, available: Tensor | None) -> Transitions:
    if isinstance(transitions, Transitions):
        return transitions
    if isinstance(transitions, list | tuple) and any(map(sparse.issparse, transitions)):
        return SparseTransitions(transitions, available)
    if isinstance(transitions, np.ndarray) and transitions.ndim == 3 and _mostly_zeros(transitions):
        return SparseTransitions(list(transitions), available)
    return DenseTransitions(transitions, available)


def _mostly_zeros(matrices: np.ndarray) -> bool:
    """Judge a large model by a sample of its rows."""
    size, sample = matrices.shape[1], matrices[:, :: matrices.shape[1] // 50 + 1]
    large = size == matrices.shape[2] > _FEW_STATES and matrices.dtype.kind in "fiu"
    return bool(large and np.count_nonzero(sample) < _SPARSE_SHARE * sample.size)
