"""Limited-memory BFGS, with a line search for each start."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ddc_lightning.optimizers.base import (
    BatchOptimizer,
    Differentiable,
    State,
    Status,
    is_negligible,
)
from ddc_lightning.optimizers.newton import FLAT, damped_inverse, is_minimum

_MEMORY = 20
_REFRESH = 20  # steps between preconditioners
_DAMPING = 1e-2
_TRIES = 30
_DECREASE, _FLATTENING = 1e-4, 0.9  # the weak Wolfe conditions, which also hold across kinks


class LBFGS(BatchOptimizer):
    """Now and then the Gauss–Newton curvature renews the preconditioner, or confirms a minimum."""

    name = "lbfgs"
    window = 20

    def __init__(
        self,
        params: Iterable[Tensor],
        linear: Tensor,
        max_iterations: int = 5000,
        tolerance: float = 1e-3,
        time_limit: float | None = None,
    ) -> None:
        super().__init__(params, linear, max_iterations, tolerance, time_limit)

    def initial_state(self, theta: Tensor) -> State:
        pairs = theta.new_zeros(len(theta), _MEMORY, theta.shape[1])
        inverse = theta.new_zeros(*theta.shape, theta.shape[1])
        return {"moves": pairs, "turns": pairs.clone(), "inverse": inverse}

    def advance(self, objective: Differentiable, state: State, starts: Tensor) -> Tensor:
        theta, gradient = state["theta"].clone(), state["gradient"].clone()
        blank = ~state["moves"][:, -1].any(1)
        stale = blank | (state["iterations"] % _REFRESH == 0)
        if stale.any():
            curvature = objective.curvature(theta[stale], starts[stale])
            damping = torch.where(self.linear, FLAT, _DAMPING)
            state["inverse"][stale] = damped_inverse(curvature, damping, self.linear)
        direction = _direction(state, blank)
        promised = -(direction * gradient).sum(1)
        small = is_negligible(promised, state["value"])
        moved = _search(objective, state, starts, direction, (~small | blank) & (promised > 0))
        move, turn = state["theta"] - theta, state["gradient"] - gradient
        curved = (move * turn).sum(1) > 0
        for name, pair in (("moves", move), ("turns", turn)):
            longer = torch.cat([state[name][:, 1:], pair[:, None]], 1)
            state[name] = torch.where(curved[:, None, None], longer, state[name])
            state[name][~moved] = 0

        status = torch.where(blank & ~moved, Status.stalled, Status.running)
        rows = (~moved | self.is_flat(state)).nonzero()[:, 0]
        if len(rows):
            done = is_minimum(objective, state, starts, rows, self.linear, self.worthwhile)
            status[rows[done]] = Status.converged
            state["history"][rows] = torch.inf
        return status


def _direction(state: State, blank: Tensor) -> Tensor:
    """Return the quasi-Newton step. The usual two loops are two triangular solves."""
    moves, turns, inverse = state["moves"], state["turns"], state["inverse"]
    gradient = state["gradient"][..., None]
    products = moves @ turns.mT
    bends = products.diagonal(dim1=1, dim2=2)
    length = bends[:, -1, None, None] / (turns[:, -1:] @ inverse @ turns[:, -1:].mT)
    # With nothing in memory, promise to gain no more than the whole objective.
    cautious = (1 + state["value"].abs())[:, None, None] / (gradient.mT @ inverse @ gradient)
    length = torch.where(blank[:, None, None], cautious.clamp(max=1), length)
    bends += bends == 0
    first = torch.linalg.solve_triangular(products, moves @ gradient, upper=True)
    step = length * (inverse @ (gradient - turns.mT @ first))
    target = bends[..., None] * first - turns @ step
    second = torch.linalg.solve_triangular(products.mT, target, upper=False)
    return -(step + moves.mT @ second)[..., 0]


def _search(
    objective: Differentiable, state: State, starts: Tensor, direction: Tensor, wanted: Tensor
) -> Tensor:
    """Move the `wanted` rows of `state` along `direction`, and return which went down."""
    origin, value = state["theta"].clone(), state["value"].clone()
    slope = (direction * state["gradient"]).sum(1)
    length, low, high = torch.ones_like(value), torch.zeros_like(value), value + torch.inf
    rows = wanted.nonzero()[:, 0]
    for attempt in range(_TRIES):
        if not len(rows):
            break
        tried = length[rows]
        trial = origin[rows] + tried[:, None] * direction[rows]
        reached, gradient = objective.value_and_gradient(trial, starts[rows])
        change, ending = reached - value[rows], (gradient * direction[rows]).sum(1)
        down = (change < _DECREASE * tried * slope[rows]) & ending.isfinite()
        for name, new in (("theta", trial), ("value", reached), ("gradient", gradient)):
            state[name][rows[down]] = new[down]
        low[rows[down]], high[rows[~down]] = tried[down], tried[~down]
        parabola = (slope[rows] * tried / (slope[rows] * tried - change) / 2).nan_to_num()
        between = torch.where(high[rows].isfinite(), (low[rows] + high[rows]) / 2, 4 * tried)
        length[rows] = torch.where(low[rows] > 0, between, tried * parabola.clamp(0.1, 0.5))
        flatter = down & (ending >= _FLATTENING * slope[rows])
        rows = rows[~flatter & ((low[rows] == 0) | (attempt < _TRIES // 3))]
    return low > 0
