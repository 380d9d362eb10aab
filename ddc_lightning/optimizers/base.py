"""Optimizers that advance a batch of starts, each with its own state and stopping rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from enum import IntEnum
from inspect import unwrap
from time import perf_counter
from typing import Any, ClassVar

import torch
from torch import Tensor

from ddc_lightning.errors import InputError, require_count
from ddc_lightning.limits import require_within
from ddc_lightning.optimizers.kinks import escape
from ddc_lightning.optimizers.newton import Differentiable as Differentiable
from ddc_lightning.optimizers.newton import State as State
from ddc_lightning.optimizers.newton import damped_inverse

_SLOW = 0.01


class Status(IntEnum):
    running = 0
    converged = 1
    iteration_limit = 2
    time_out = 3
    stalled = 4  # no step lowers the objective, yet the gradient is not small
    not_finite = 5
    dead = 6  # a network is zero everywhere and has no gradient
    infeasible = 7


class BatchOptimizer(torch.optim.Optimizer, ABC):
    """Minimizes over each row of one (S, p) parameter, and drops the rows that have finished.

    All state is float64 tensors with one row for each start, so checkpoints hold all of it.

    Args:
        params: the (S, p) parameter.
        linear: (p,) mask of the parameters in which the utility is linear.
        max_iterations: steps allowed for each start.
        tolerance: a start has converged once `window` steps lower its objective by less than
            this share. With a linear utility it must reach a zero gradient instead.
        time_limit: seconds allowed for each start. A batch's time is split among its starts.
    """

    name: ClassVar[str]
    window = 10
    least_scale = 0.0  # `tolerance` is a share of this, once the objective has fallen below it
    # Torch wraps these to hide them from its compiler, which takes seconds to import.
    add_param_group = unwrap(torch.optim.Optimizer.add_param_group)
    state_dict = unwrap(torch.optim.Optimizer.state_dict)
    zero_grad = unwrap(torch.optim.Optimizer.zero_grad)
    is_second_order = False
    lasting: tuple[str, ...] = ()  # own state that outlives an escape from a kink

    def __init__(
        self,
        params: Iterable[Tensor],
        linear: Tensor,
        max_iterations: int = 1000,
        tolerance: float = 1e-3,
        time_limit: float | None = None,
    ) -> None:
        require_count("optimizer.max_iterations", max_iterations)
        for name, value in (("tolerance", tolerance), ("time_limit", time_limit or 0)):
            if not isinstance(value, int | float) or not value >= 0:
                raise InputError(f"optimizer.{name} must be a number of at least 0, not {value!r}.")
        if self.is_second_order:
            remedy = "Use a smaller network, or optimizer=adam."
            require_within(
                "weights for a second-order method", int((~linear).sum()), "The utility", remedy
            )
        super().__init__(params, {"lr": 1.0})  # unused, but callbacks expect one
        (self.theta,) = self.param_groups[0]["params"]
        self.linear = linear.to(self.theta.device)
        self.max_iterations, self.time_limit = max_iterations, time_limit
        self.tolerance = 0.0 if linear.all() else tolerance
        zeros = self.theta.new_zeros(len(self.theta))
        self.rows.update(
            {name: zeros.clone() for name in ("status", "iterations", "seconds", "fresh")},
            value=zeros + torch.inf,
            gradient=torch.zeros_like(self.theta),
            history=self.theta.new_zeros(len(self.theta), self.window),
            **self.initial_state(self.theta),
        )
        self.restart(torch.arange(len(self.theta)))

    @property
    def rows(self) -> State:
        return self.state[self.theta]

    @property
    def running(self) -> Tensor:
        return (self.rows["status"] == Status.running).nonzero()[:, 0]

    def initial_state(self, theta: Tensor) -> State:
        """Return the subclass's own state for these (n, p) rows, before their first step."""
        return {}

    @abstractmethod
    def advance(self, objective: Differentiable, state: State, starts: Tensor) -> Tensor:
        """Take one step from the running rows, and return their statuses.

        `state` holds those rows only. Replace its `theta`, `value`, `gradient` and own entries.
        """

    def relax(self, slack: float) -> None:
        """Stop sooner, for starts that will be averaged. `slack` multiplies the tolerance."""
        self.tolerance *= slack

    def restart(self, rows: Tensor) -> None:
        """Begin these rows again from their present θ. Their counts of work carry on."""
        for name, value in self.initial_state(self.theta.detach()[rows]).items():
            self.rows[name][rows] = value
        self.rows["status"][rows] = Status.running
        self.rows["fresh"][rows] = 1
        self.rows["history"][rows] = torch.inf

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Callable[[], Any] | None = None, *, objective: Differentiable, starts: Tensor
    ) -> None:
        """Advance every running row. `starts` holds the start number of each of the S rows."""
        if closure is not None:
            closure()
        began, rows, active = perf_counter(), self.rows, self.running
        fresh = active[rows["fresh"][active] == 1]
        if len(fresh):
            value, gradient = objective.value_and_gradient(self.theta[fresh], starts[fresh])
            rows["value"][fresh], rows["gradient"][fresh], rows["fresh"][fresh] = value, gradient, 0
            rows["status"][fresh[~(value + gradient.sum(1)).isfinite()]] = Status.not_finite
            active = self.running
        if not len(active):
            return
        state = {name: value[active] for name, value in rows.items()}
        state["theta"] = self.theta[active]
        status = self.advance(objective, state, starts[active]).to(self.theta)
        if not self.linear.all():
            self._unjam(objective, state, starts[active], status)
        state["iterations"] = state["iterations"] + 1
        state["seconds"] = state["seconds"] + (perf_counter() - began) / len(active)
        state["status"] = self._stop(state, status)
        self.theta[active] = state.pop("theta")
        for name, value in state.items():
            rows[name][active] = value

    def may_jump(self, objective: Differentiable, state: State) -> Tensor:
        """Return which rows may be moved by a step that is not the optimizer's own."""
        return torch.ones_like(state["value"], dtype=torch.bool)

    def _unjam(
        self, objective: Differentiable, state: State, starts: Tensor, status: Tensor
    ) -> None:
        """A start that is held up at a kink has converged only if no way along it leads down."""
        ending = status == Status.stalled
        if getattr(objective, "has_kinks", False):
            ending |= self.is_flat(state) & (status <= Status.converged)
            # A slow step is an early sign. It is looked into at steps 2, 3, 5, 9 and so on.
            slow = state["history"][:, -1] - state["value"] < _SLOW * state["value"].abs()
            due = state["iterations"].log2() % 1 == 0
            jammed = ending | (slow & due & self.is_second_order & (status == Status.running))
        else:
            jammed = ending
        if not jammed.any():
            return
        for row in (jammed & self.may_jump(objective, state)).nonzero():
            before = float(state["value"][row])
            gain = max(self.tolerance, 1e-6) * abs(before) + 1e-10
            curvature = objective.curvature(state["theta"][row], starts[row])
            inverse = damped_inverse(curvature, torch.where(self.linear, 1e-6, 1e-3), self.linear)
            found = escape(objective, state["theta"][row][0], starts[row], inverse[0], gain)
            if found is None:
                status[row] = Status.stalled
                continue
            state["theta"][row], state["value"][row], state["gradient"][row] = found
            if found[1] < before - gain:
                status[row], state["history"][row] = Status.running, torch.inf
                for name, value in self.initial_state(state["theta"][row]).items():
                    if name not in self.lasting:
                        state[name][row] = value
            elif ending[row]:
                status[row] = Status.converged

    def worthwhile(self, value: Tensor) -> Tensor:
        """Return the least gain, from these objectives, that counts as progress."""
        return self.tolerance * value.abs().clamp(min=self.least_scale)

    def is_flat(self, state: State) -> Tensor:
        """Return which rows have just ended a `window` of steps that gained too little."""
        value, history = state["value"], state["history"]
        return (value < history[:, -1]) & (history[:, 0] - value < self.worthwhile(value))

    def _stop(self, state: State, status: Tensor) -> Tensor:
        value, history = state["value"], state["history"]
        # Only steps that lowered the objective count: a run of refused steps proves nothing.
        moved = value < history[:, -1]
        flat = self.is_flat(state)
        shifted = torch.cat([history[:, 1:], value[:, None]], 1)
        state["history"] = torch.where(moved[:, None], shifted, history)
        status = torch.where(state["gradient"].isfinite().all(1), status, Status.not_finite)
        limit = torch.inf if self.time_limit is None else self.time_limit
        for reached, outcome in (
            (flat, Status.converged),
            (state["iterations"] >= self.max_iterations, Status.iteration_limit),
            (state["seconds"] >= limit, Status.time_out),
        ):
            status = torch.where(reached & (status == Status.running), outcome, status)
        return status


def is_negligible(decrease: Tensor, value: Tensor) -> Tensor:
    """Return where a full Newton step would gain next to nothing.

    On a χ² scale a gain of 1e-10 is a move of 1e-5 standard errors.
    """
    return decrease.abs() <= 1e-10 + 1e-13 * value.abs()
