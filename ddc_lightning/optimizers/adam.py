"""Adam, with a learning rate that falls when progress stops."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.optimizers.base import BatchOptimizer, Differentiable, State, Status
from ddc_lightning.optimizers.newton import is_minimum, typical_curvatures

_MOMENTUM, _MEMORY = 0.9, 0.99
_PATIENCE = 50
_SMALLEST_RATE = 1e-9


class Adam(BatchOptimizer):
    """θ is the best point so far, and the iterate is kept apart, since it can go uphill.

    `learning_rate` is the first step of a network weight. A linear parameter's is set by its
    curvature, which also confirms a minimum.
    """

    name = "adam"
    window = 30

    def __init__(
        self,
        params: Iterable[Tensor],
        linear: Tensor,
        max_iterations: int = 20_000,
        tolerance: float = 1e-3,
        time_limit: float | None = None,
        learning_rate: float = 0.03,
    ) -> None:
        if not isinstance(learning_rate, int | float) or not 0 < learning_rate < torch.inf:
            raise InputError(f"optimizer.learning_rate must be above 0, not {learning_rate!r}.")
        self.learning_rate = learning_rate
        super().__init__(params, linear, max_iterations, tolerance, time_limit)

    def initial_state(self, theta: Tensor) -> State:
        wide = ("iterate", "slope", "mean", "square", "units")
        state = {name: torch.zeros_like(theta) for name in wide}
        state |= {name: theta.new_zeros(len(theta)) for name in ("steps", "waited")}
        return state | {"rate": theta.new_ones(len(theta))}

    def advance(self, objective: Differentiable, state: State, starts: Tensor) -> Tensor:
        status = torch.zeros_like(state["value"])
        new = (~state["units"].any(1)).nonzero()[:, 0]
        if len(new):
            state["units"][new] = self._units(objective, state, starts, new)
        self._move(objective, state, starts)
        waiting = state["waited"] >= _PATIENCE
        state["rate"][waiting] /= 2
        state["steps"][waiting] = state["waited"][waiting] = 0
        status[state["rate"] < _SMALLEST_RATE] = Status.stalled
        due = (state["iterations"] % _PATIENCE == 0) & self.linear.all()
        rows = (due | (status != Status.running) | self.is_flat(state)).nonzero()[:, 0]
        if len(rows):
            done = is_minimum(objective, state, starts, rows, self.linear, self.worthwhile)
            status[rows[done]] = Status.converged
            state["history"][rows] = torch.inf
        return status

    def _units(
        self, objective: Differentiable, state: State, starts: Tensor, rows: Tensor
    ) -> Tensor:
        """Return the first steps. A linear unit changes the objective by about its own size."""
        curvature = objective.curvature(state["theta"][rows], starts[rows])
        sizes = typical_curvatures(curvature, self.linear)
        reach = ((1 + state["value"][rows, None].abs()) / sizes).sqrt()
        return self.learning_rate * torch.where(self.linear & (sizes > 0), 3 * reach, 1.0)

    def _move(self, objective: Differentiable, state: State, starts: Tensor) -> None:
        anew = state["steps"] == 0
        state["iterate"][anew], state["slope"][anew] = state["theta"][anew], state["gradient"][anew]
        state["mean"][anew] = state["square"][anew] = 0
        steps = state["steps"].add_(1)[:, None]
        mean = state["mean"].lerp_(state["slope"], 1 - _MOMENTUM) / (1 - _MOMENTUM**steps)
        square = state["square"].lerp_(state["slope"] ** 2, 1 - _MEMORY) / (1 - _MEMORY**steps)
        # The floor keeps rounding error from moving a parameter that has no effect.
        size = square.sqrt() + 1e-8 / state["units"]
        state["iterate"] -= state["rate"][:, None] * state["units"] * mean / size
        value, state["slope"] = objective.value_and_gradient(state["iterate"], starts)
        finite = (value + state["slope"].sum(1)).isfinite()
        better = finite & (value < state["value"])
        state["value"][better], state["theta"][better] = value[better], state["iterate"][better]
        state["gradient"][better] = state["slope"][better]
        state["waited"] = torch.where(finite, (state["waited"] + 1) * ~better, _PATIENCE)
