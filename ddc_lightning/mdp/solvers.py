"""The linear fixed points of a policy P, for many right-hand sides at once.

    primal:  V = u + β F_P V          dual:  λ = w + β F_P′ λ

With `relative=True` the matrix I − β F_P gains the term β 11′ / X. That moves its eigenvalue
1 − β to 1, and so removes the ill-conditioning of β near 1. The primal solution changes only by a
constant, and the dual of a w that sums to zero does not change. A process that ends has no such
eigenvalue, and the level of its values matters, so `relative` then has no effect.
"""

import math
from collections.abc import Iterator
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ddc_lightning.errors import ConvergenceError, InputError
from ddc_lightning.mdp.bands import bands_pay, block_lu
from ddc_lightning.mdp.blocks import block_jacobi
from ddc_lightning.mdp.coarse import two_grid
from ddc_lightning.mdp.cores import n_cores, shared_out
from ddc_lightning.mdp.device import work_device
from ddc_lightning.mdp.endings import without_ends
from ddc_lightning.mdp.ledger import record
from ddc_lightning.mdp.sweep import sweep, sweep_pays
from ddc_lightning.mdp.system import Inverse, System, dense_lu, sparse_lu
from ddc_lightning.mdp.transitions import SparseTransitions, Transitions

TOLERANCE = 1e-9

_ROUNDING = 1e-14  # of a product with the solution, which no method can undercut
_MAX_REFINEMENTS = 10
_AFFORDABLE_DENSE_RATIO = 50  # below this, a second iterative method is not worth a try
_MAX_SPARSE_FLOPS = 1e12
_BLOCK_ENTRIES = 2**22  # columns are solved in groups of about this many numbers
_MIN_BLOCK_WIDTH = 32  # narrower groups waste the matrix products
_SHARED_WIDTH, _SHARED_ENTRIES = 12, 50_000  # the least that is worth a core of its own
_COPIES: WeakKeyDictionary[Transitions, dict[torch.device, Transitions]] = WeakKeyDictionary()


class PolicySolver:
    """Solves (X, k) right-hand sides, and checks the true residual of every column.

    Nothing is factorized before the first solve. The method is chosen for the number of columns
    seen so far, and gives way to the next one if it stalls.
    """

    def __init__(
        self,
        transitions: Transitions,
        policy: Tensor,
        beta: float,
        relative: bool = True,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.transitions, self.policy, self.beta = transitions, policy, beta
        self.relative, self.tolerance = relative and transitions.endless, tolerance
        kernel = _placed(transitions)
        self._system = System(kernel, policy.to(kernel.device), beta, self.relative, columns=0)
        self._nodes: PolicySolver | None = None
        if (nodes := transitions.recurrent) is not None:
            self._nodes = PolicySolver(nodes, policy[: nodes.n_states], beta, relative, tolerance)
        self._regime: tuple[bool, bool] | None = None
        self._methods: Iterator[Inverse] = iter(())
        self._inverse: Inverse | None = None

    def primal(self, rewards: Tensor) -> Tensor:
        return self._solve(rewards, transposed=False)

    def dual(self, weights: Tensor) -> Tensor:
        return self._solve(weights, transposed=True)

    def _solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        size = self.transitions.n_states
        if rhs.ndim != 2 or len(rhs) != size:
            raise InputError(
                f"The right-hand sides have shape {tuple(rhs.shape)}, but must have ({size}, k)."
            )
        if not (rhs.sum() + self.policy.sum()).isfinite():
            raise ConvergenceError(
                "A fixed point was not solved, because its policy or right-hand side has NaN or "
                "infinite values. Check the scale of the utilities."
            )
        if self._nodes is not None:
            return self._through(self._nodes, rhs, transposed)
        record(rhs.shape[1])
        if not self.transitions.endless and self.transitions.has_no_cycles:
            self._inverse = self._inverse or sweep(self._system, _first_method)
            assert self._inverse is not None
            return self._inverse(
                rhs, transposed, self.tolerance
            )  # a substitution: nothing to refine
        self._prepare(rhs.shape[1])
        return self._refined(rhs.to(self._system.policy.device), transposed).to(rhs.device)

    def _refined(self, rhs: Tensor, transposed: bool) -> Tensor:
        """Solve the columns in groups. Those on which a method stalls go on to the next."""
        solution = rhs.new_zeros(rhs.shape)
        scales = torch.maximum(rhs.amax(0), -rhs.amin(0))
        nonzero = scales.nonzero()[:, 0]
        pending = self._groups(nonzero)

        def attempt(group: Tensor) -> float:
            scaled = rhs.index_select(1, group).div_(scales[group])
            solved, residual = self._refine(scaled, transposed)
            solution.index_copy_(1, group, solved.mul_(scales[group]))
            return residual

        residuals = [math.inf]
        while pending and self._inverse is not None:
            residuals = shared_out(attempt, pending)
            if pending := [group for group, left in zip(pending, residuals, strict=True) if left]:
                self._inverse = next(self._methods, None)
        if pending:
            raise ConvergenceError(
                f"A fixed point with {len(rhs):,} states at beta={self.beta:.10g} kept a relative "
                f"residual of {max(residuals):.1e}, above {self.tolerance:.0e}. The states mix "
                "too slowly to iterate, and are too many to factorize. Use fewer states or a "
                "smaller beta."
            )
        return solution

    def _groups(self, columns: Tensor) -> list[Tensor]:
        """Split the columns into groups that are quick to solve, as many for each core."""
        size, count = self.transitions.n_states, len(columns)
        cores = n_cores() if columns.is_cpu else 1
        cores = min(cores, count // _SHARED_WIDTH, count * size // _SHARED_ENTRIES) or 1
        width = max(_MIN_BLOCK_WIDTH, _BLOCK_ENTRIES // size)
        return list(columns.tensor_split(cores * math.ceil(count / cores / width))) if count else []

    def _through(self, nodes: "PolicySolver", rhs: Tensor, transposed: bool) -> Tensor:
        """Solve on the nodes alone. No move leads to another state, so those take one product."""
        size, move = nodes.transitions.n_states, self.transitions.policy_operator(self.policy)
        shift = self.beta * self.relative  # the nodes' system has the mean over the nodes
        if transposed:
            solution = rhs - shift * rhs.mean(0)
            solution[:size] = 0
            inflow = rhs[:size] - shift * (rhs.mean(0) - (rhs.sum(0) - solution.sum(0)) / size)
            solution[:size] = nodes.dual(inflow + self.beta * move(solution, True)[:size])
            return solution
        solution = torch.zeros_like(rhs)
        solution[:size] = nodes.primal(rhs[:size])
        level = solution[:size].mean(0)
        solution[size:] = (rhs + self.beta * move(solution, False))[size:] - shift * level
        return solution.sub_(shift * (solution.mean(0) - level))

    def _prepare(self, columns: int) -> None:
        """Keep the present method, unless the new columns justify a costlier setup."""
        system = self._system
        system.columns += columns
        dense = system.dense_ratio <= 1
        direct = bands_pay(system)
        regime = dense or direct, dense or direct or system.has_many_columns
        if self._inverse is None or regime != self._regime:
            self._regime, self._methods = regime, filter(None, _methods(system))
            self._inverse = next(self._methods)

    def _refine(self, rhs: Tensor, transposed: bool) -> tuple[Tensor, float]:
        """Correct the solution by its residual until every column meets the tolerance.

        Also return 0 if they do, or else the largest relative residual at which the method stalled.
        """
        assert self._inverse is not None
        solution, residual, norms = torch.zeros_like(rhs), rhs, _norms(rhs)
        errors, excess = norms, torch.full_like(norms, 1 / self.tolerance)
        for attempt in range(_MAX_REFINEMENTS):
            worst = float(excess.max())
            unfinished = residual * torch.where(excess > 1, 1 / errors, 0)
            solution.addcmul_(self._inverse(unfinished, transposed, 0.5 / worst), errors)
            residual = self._system.apply(solution, transposed).neg_().add_(rhs)
            errors = _norms(residual)
            excess = errors / (self.tolerance * norms + _ROUNDING * _norms(solution))
            if excess.max() <= 1:
                return solution, 0.0
            # A first attempt may leave a large residual if the solution is large too.
            if not excess.max() < (worst / 10 if attempt else torch.inf):
                break
        return solution, float((errors / norms).max())


def _placed(kernel: Transitions) -> Transitions:
    """Return the kernel on the device that is to solve it. Sweeps stay on the CPU."""
    device = work_device()
    if device.type == "cpu" or kernel.layers:
        return kernel
    copies = _COPIES.setdefault(kernel, {})
    if device not in copies and (moved := kernel.on(device)) is not kernel:
        copies[device] = moved
    return copies.get(device, kernel)


def _methods(system: System) -> Iterator[Inverse | None]:
    """Build the methods one at a time, the most promising first."""
    if bands_pay(system):
        yield block_lu(system)
    if system.dense_ratio <= 1:
        yield dense_lu(system)
    if sweep_pays(system):
        yield sweep(system, _first_method)
    if isinstance(without_ends(system.transitions), SparseTransitions):
        yield sparse_lu(system, system.iterative_flops)
        yield system.iterate
    elif getattr(system.transitions, "signed", ()):  # the preconditioners assume probabilities
        yield system.iterate
    else:
        if system.has_many_columns:
            yield block_jacobi(system, _first_method)
            yield two_grid(system, _first_method, torch.float32)
        yield two_grid(system, _first_method)
        if system.dense_ratio <= _AFFORDABLE_DENSE_RATIO:
            yield dense_lu(system)
        if not system.has_many_columns:
            yield block_jacobi(system, _first_method)
        yield system.iterate
    yield sweep(system, _first_method)
    yield sparse_lu(system, _MAX_SPARSE_FLOPS)
    yield dense_lu(system)


def _first_method(system: System) -> Inverse:
    return next(filter(None, _methods(system)))


def _norms(columns: Tensor) -> Tensor:
    return columns.square().sum(0).sqrt()  # several times faster than `norm` along this axis
