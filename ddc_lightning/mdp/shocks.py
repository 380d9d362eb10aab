"""Distributions of the choice shocks, each with mean zero.

Methods act on the last axis of choice values c or probabilities p. An unavailable action has
value UNAVAILABLE and probability zero. In the paper's notation, ν is `surplus`, ρ is
`probabilities`, ρ⁻¹ is `inverse`, ε is `expected_shock` and Γ is `inverse_derivative`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ddc_lightning.errors import InputError, require_choice

UNAVAILABLE = -1e100  # finite, so that a zero probability times it is zero
_TINY = 1e-300


class Shocks(ABC):
    name: str

    @abstractmethod
    def surplus(self, values: Tensor) -> Tensor:
        """Return the expected maximum of value plus shock."""

    @abstractmethod
    def log_probabilities(self, values: Tensor) -> Tensor: ...

    @abstractmethod
    def inverse(self, probabilities: Tensor) -> Tensor:
        """Return the values that give these probabilities and a surplus of zero."""

    @abstractmethod
    def scores(self, values: Tensor) -> Tensor:
        """Return the (…, A, A) derivatives of log p_a, in rows, with respect to c_b."""

    def probabilities(self, values: Tensor) -> Tensor:
        return self.log_probabilities(values).exp()

    def log_changes(self, values: Tensor, changes: Tensor) -> Tensor:
        """Map (…, A, k) changes in the values to those in log p."""
        return self.scores(values) @ changes

    def pull_back(self, values: Tensor, weights: Tensor) -> Tensor:
        """Map (…, A, k) weights on log p to weights on the values: the adjoint."""
        return self.scores(values).mT @ weights

    def expected_shock(self, probabilities: Tensor) -> Tensor:
        return -(probabilities * self.inverse(probabilities)).sum(-1)

    def information(self, values: Tensor) -> Tensor:
        """Return the (…, A, A) Fisher information of one choice about its values."""
        scores = self.scores(values)
        return scores.mT @ (self.probabilities(values)[..., None] * scores)

    def inverse_derivative(self, values: Tensor) -> Tensor:
        """Return Γ, which maps a change of probabilities to one of values with mean zero."""
        probabilities = self.probabilities(values)
        possible = probabilities > _TINY
        eye = torch.eye(values.shape[-1], dtype=values.dtype, device=values.device)
        # The scores are singular along constants; adding 1p′ pins the mean.
        system = self.scores(values) + probabilities[..., None, :]
        system = torch.where(possible[..., None], system, eye)
        return torch.linalg.solve(system, torch.diag_embed(possible / probabilities.clamp(_TINY)))

    def resolve(self, actions: Sequence[str]) -> "Shocks":
        """Return these shocks for a model with these action labels, or refuse it."""
        return self

    def to_tree(self) -> dict[str, Any]:
        return {"name": self.name}


class Gumbel(Shocks):
    """Independent type I extreme value shocks: the logit model."""

    name = "gumbel"

    def surplus(self, values: Tensor) -> Tensor:
        return values.logsumexp(-1)

    def log_probabilities(self, values: Tensor) -> Tensor:
        return values.log_softmax(-1)

    def inverse(self, probabilities: Tensor) -> Tensor:
        return _log(probabilities)

    def scores(self, values: Tensor) -> Tensor:
        eye = torch.eye(values.shape[-1], dtype=values.dtype, device=values.device)
        return eye - self.probabilities(values)[..., None, :]

    def log_changes(self, values: Tensor, changes: Tensor) -> Tensor:
        return changes - (self.probabilities(values)[..., None] * changes).sum(-2, keepdim=True)

    def pull_back(self, values: Tensor, weights: Tensor) -> Tensor:
        chances = self.probabilities(values)[..., None]
        return torch.addcmul(weights, chances, weights.sum(-2, keepdim=True), value=-1)


class NestedLogit(Shocks):
    """Shocks that are correlated within nests of actions, given by label or position.

    `scales` holds each nest's dissimilarity parameter in (0, 1], and 1 is the logit model.
    An action in no nest stands alone.

    Examples:
        Bus and tram are close substitutes, so together they take less than two thirds.

        >>> shocks = NestedLogit([["bus", "tram"]], [0.5]).resolve(["car", "bus", "tram"])
        >>> [round(p, 3) for p in shocks.probabilities(torch.zeros(3)).tolist()]
        [0.414, 0.293, 0.293]
    """

    name = "nested"

    def __init__(self, nests: Sequence[Sequence[int | str]], scales: Sequence[float]) -> None:
        try:
            self.nests = [list(nest) for nest in nests if not isinstance(nest, str)]
            self.scales = [float(scale) for scale in scales]
        except (TypeError, ValueError):
            self.nests, self.scales = [], []
        if not self.nests or len(self.nests) != len(self.scales) or not all(self.nests):
            raise InputError(
                "Nested logit needs lists of actions and one scale for each, such as "
                "nests=[[1,2]] and scales=[0.5]."
            )
        if not all(0 < scale <= 1 for scale in self.scales):
            raise InputError(f"Nest scales must lie in (0, 1], not {self.scales}.")

    def resolve(self, actions: Sequence[str]) -> "NestedLogit":
        def position(action: int | str) -> int:
            if isinstance(action, str):
                require_choice("action in a nest", action, actions)
                return list(actions).index(action)
            require_choice("action position in a nest", action, range(len(actions)))
            return int(action)

        nests = [[position(action) for action in nest] for nest in self.nests]
        members = [action for nest in nests for action in nest]
        if len(set(members)) < len(members):
            raise InputError(f"An action can be in one nest only, but the nests are {self.nests}.")
        return NestedLogit(nests, self.scales)

    def _structure(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (A, A) indicator of sharing a nest, and each action's scale."""
        together = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
        scale = like.new_ones(like.shape[-1])
        for nest, value in zip(self.nests, self.scales, strict=True):
            members = torch.tensor(nest)
            together[members[:, None], members] = 1
            scale[members] = value
        return together, scale

    def _levels(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return each action's log probability within its nest, and its nest's value."""
        together, scale = self._structure(values)
        scaled = values / scale
        inclusive = scaled[..., None, :].masked_fill(together == 0, -math.inf).logsumexp(-1)
        return scaled - inclusive, scale * inclusive

    def surplus(self, values: Tensor) -> Tensor:
        within, nest = self._levels(values)
        return (within + nest).logsumexp(-1)

    def log_probabilities(self, values: Tensor) -> Tensor:
        within, nest = self._levels(values)
        return (within + nest).log_softmax(-1)

    def inverse(self, probabilities: Tensor) -> Tensor:
        together, scale = self._structure(probabilities)
        return scale * _log(probabilities) + (1 - scale) * _log(probabilities @ together)

    def scores(self, values: Tensor) -> Tensor:
        together, scale = self._structure(values)
        within = self._levels(values)[0].exp()[..., None, :] * together
        own_nest = torch.diag(1 / scale) + (1 - 1 / scale)[:, None] * within
        return own_nest - self.probabilities(values)[..., None, :]

    def to_tree(self) -> dict[str, Any]:
        return {"name": self.name, "nests": self.nests, "scales": self.scales}


class Normal(Shocks):
    """Normal shocks to two actions, whose difference has variance one: the probit model."""

    name = "normal"

    def resolve(self, actions: Sequence[str]) -> "Normal":
        if len(actions) != 2:
            raise InputError(
                f"Normal shocks need exactly two actions, and this model has {len(actions)}. "
                "Use gumbel or nested shocks."
            )
        return self

    @staticmethod
    def _margins(values: Tensor) -> Tensor:
        return (values - values.flip(-1)).clamp(-1e4, 1e4)

    def surplus(self, values: Tensor) -> Tensor:
        margins = self._margins(values)
        return (torch.special.ndtr(margins) * values).sum(-1) + _log_density(margins[..., 0]).exp()

    def log_probabilities(self, values: Tensor) -> Tensor:
        return torch.special.log_ndtr(self._margins(values))

    def inverse(self, probabilities: Tensor) -> Tensor:
        # The smaller probability holds more digits.
        gap = torch.special.ndtri(probabilities.amin(-1, keepdim=True).clamp(_TINY))
        values = torch.where(probabilities < probabilities.flip(-1), gap, 0.0)
        values = values - self.surplus(values)[..., None]
        return torch.where(probabilities > 0, values, UNAVAILABLE)

    def scores(self, values: Tensor) -> Tensor:
        margins = self._margins(values)
        hazard = (_log_density(margins) - torch.special.log_ndtr(margins)).exp()
        return hazard[..., None] * values.new_tensor([[1, -1], [-1, 1]])


_KINDS: dict[str, Any] = {kind.name: kind for kind in (Gumbel, NestedLogit, Normal)}


def as_shocks(shocks: Shocks | str | Mapping[str, Any] | None) -> Shocks:
    """Accept an instance, a name, or a mapping of `name` and arguments."""
    if isinstance(shocks, Shocks):
        return shocks
    settings: Any = shocks if isinstance(shocks, Mapping) else {"name": shocks or "gumbel"}
    name = settings.get("name")
    require_choice("shocks", name, _KINDS)
    if name == "nested":
        return NestedLogit(settings.get("nests") or [], settings.get("scales") or [])
    return _KINDS[name]()


def _log(probabilities: Tensor) -> Tensor:
    return torch.where(probabilities > 0, probabilities.clamp(_TINY).log(), UNAVAILABLE)


def _log_density(margins: Tensor) -> Tensor:
    return -(margins**2 + math.log(2 * math.pi)) / 2
