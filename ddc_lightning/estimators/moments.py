"""The UFXP quadratic: first-order conditions, projected by weights Z and folded onto the cells.

At a policy P the choice values are c = u + β F V, with V = Σ_a P_a u_a + ε(P) + β F_P V. Each of
the m columns of Z is an (X, A) array that sums to zero over the actions, so no action is singled
out as the reference. With the dual λ of w = −β Σ_a F_a′ Z_a, a moment is

    Z · (ρ⁻¹(P) − c)  =  Z · ρ⁻¹(P) + λ′ε(P) + (P λ − Z) · u,

which is affine in the cells: b + M φ.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_lightning.estimators.linear_terms import LinearTerms
from ddc_lightning.estimators.objective import Criterion
from ddc_lightning.mdp.cores import product
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.solvers import PolicySolver
from ddc_lightning.mdp.transitions import Transitions
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.layout import Layout

_BLOCK_ENTRIES = 4_000_000


class Quadratic(Criterion):
    """‖b + M φ‖². The offset b is (m,), or (S, m) to give each start its own.

    `sizes` is what each column's sum of squares would be if nothing in it cancelled. It tells
    an effect that is rounding error from one that is merely in small units.
    """

    precision = torch.float32
    is_quadratic = True

    def __init__(self, matrix: Tensor, offset: Tensor, sizes: Tensor) -> None:
        self.matrix, self.offset, self.sizes = matrix, offset, sizes
        # A transposed view of contiguous rows multiplies twice as fast as a transposed copy.
        self._transposes = {
            dtype: matrix.to(dtype).contiguous().T for dtype in (torch.float32, torch.float64)
        }

    def residuals(self, cells: Tensor, starts: Tensor) -> Tensor:
        offset = self.offset if self.offset.ndim == 1 else self.offset[starts]
        return offset + product(cells, self._transposes[cells.dtype])

    def value(self, cells: Tensor, starts: Tensor) -> Tensor:
        return self.residuals(cells, starts).square().sum(1)

    def gradient(self, cells: Tensor, starts: Tensor) -> Tensor:
        return 2 * self.residuals(cells, starts) @ self.matrix

    def value_and_gradient(self, cells: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        if not self.is_quadratic:  # a subclass whose matrix moves with the cells
            return super().value_and_gradient(cells, starts)
        residuals = self.residuals(cells, starts)
        return residuals.square().sum(1), product(2 * residuals, self.matrix)

    def curvature(self, cells: Tensor, starts: Tensor, jacobian: Tensor, exact: bool) -> Tensor:
        slopes = product(jacobian, self._transposes[jacobian.dtype]).to(cells.dtype)
        return product(slopes, slopes.mT).mul_(2)

    def begin(self, utility: Utility, theta: Tensor, starts: Tensor) -> Tensor:
        """Solve for the linear parameters. For a linear utility this is the estimate.

        It spares a network's first steps the large errors that would push a ReLU to zero for good.
        """
        terms, theta = LinearTerms(self, utility, utility.linear, theta), theta.clone()
        for _ in range(2):  # the second pass removes the rounding error of the normal equations
            theta[:, utility.linear] = terms.best(utility.cells(theta), starts)
        return theta

    def on(self, device: torch.device) -> "Quadratic":
        return Quadratic(self.matrix.to(device), self.offset.to(device), self.sizes.to(device))

    def near(self, cells: Tensor) -> "Quadratic":
        """Return the quadratic that agrees with this criterion around the (C,) cells."""
        return self

    def shifted(self, shifts: Tensor) -> "Quadratic":
        return Quadratic(self.matrix, self.offset + shifts, self.sizes)

    def mixed(self, mix: Tensor) -> "Quadratic":
        """Return the criterion of the (m, m) `mix` times these moments."""
        return Quadratic(mix @ self.matrix, mix @ self.offset, self.sizes)

    def at_cells(self, cells: Tensor) -> Tensor:
        """Return the (m,) moments at (C,) cells."""
        return self.residuals(cells[None], torch.zeros(1, dtype=torch.long))[0]


@dataclass(frozen=True, eq=False)
class Weights:
    """Z, stored as (V, A, m) `values` for the V `states` whose choices count."""

    states: Tensor
    values: Tensor
    n_states: int

    @property
    def n_moments(self) -> int:
        return self.values.shape[2]

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield a few columns at a time, over all X states."""
        n_actions = self.values.shape[1]
        for columns in column_blocks(self.n_moments, self.n_states * n_actions):
            part = self.values[..., columns]
            block = part.new_zeros(self.n_states, *part.shape[1:])
            yield columns, block.index_copy_(0, self.states, part)

    def pushed(self, transitions: Transitions) -> Tensor:
        """Return the (X, m) sums Σ_a F_a′ Z_a."""
        return torch.cat([transitions.push(block) for _, block in self.blocks()], 1)

    def duals(self, solver: PolicySolver) -> Tensor:
        return solver.dual(self.pushed(solver.transitions).mul_(-solver.beta))

    def on_utilities(self, policy: Tensor, duals: Tensor) -> Iterator[Tensor]:
        """Yield P λ − Z in blocks: how the moments depend on the (X, A) utilities."""
        for columns, block in self.blocks():
            yield block.neg_().addcmul_(policy[..., None], duals[:, None, columns])

    def sizes(self, layout: Layout) -> Tensor:
        squares = self.values.new_zeros(layout.shape)
        squares[self.states] = self.values.norm(dim=2).square()
        sizes = layout.loading.power(2).T @ squares.flatten().cpu().numpy()
        if layout.beta_cell is not None:  # β moves every choice value, by about one util
            sizes[layout.beta_cell] = float(squares.sum())
        return torch.as_tensor(sizes).to(squares)

    def project(self, table: Tensor) -> Tensor:
        """Return Z · table for an (X, A) table."""
        return table[self.states].flatten() @ self.values.flatten(0, 1)


@dataclass(frozen=True, eq=False)
class Folding:
    """How the transitions' error ξ was solved out of the `raw` moments. See `kernel_error`."""

    raw: Quadratic
    shift: Tensor  # D c
    whitener: Tensor  # T
    gain: Tensor  # D′ T
    pull: Tensor  # c

    def applied(self, criterion: Quadratic) -> Quadratic:
        return criterion.shifted(self.shift).mixed(self.whitener)

    def normals(self, residuals: Tensor, length: float = 1.0) -> Tensor:
        """Return the best ξ, given the folded moments that a step of this length leaves."""
        return length * self.pull - self.gain @ residuals


@dataclass(frozen=True, eq=False)
class Moments:
    """A criterion, with what its sampling error depends on.

    `influence()` returns the (V, A, m) change in the moments from one more observation of each
    action in each of the weights' states. `efficient` says that the moments are whitened scores.
    Both describe them as they were before any `folding`. Scores have their `directions`.
    """

    criterion: Quadratic
    weights: Weights
    policy: Tensor
    influence: Callable[[], Tensor]
    efficient: bool
    duals: Tensor | None = None
    folding: Folding | None = None
    directions: Tensor | None = None

    def whitened(self, rows: Tensor) -> Tensor:
        """Map (…, m) changes in the raw moments to changes in the criterion's."""
        return rows if self.folding is None else rows @ self.folding.whitener


def column_blocks(n_columns: int, n_rows: int) -> list[slice]:
    width = max(8, _BLOCK_ENTRIES // n_rows)
    return [slice(first, first + width) for first in range(0, max(n_columns, 1), width)]


def first_order_conditions(
    problem: Problem, layout: Layout, weights: Weights, duals: Tensor
) -> Quadratic:
    """Fold weights and their duals, at the problem's own CCPs, into b and M."""
    shocks, ccp = problem.shocks, problem.ccp
    offset = weights.project(shocks.inverse(ccp) * problem.available)
    offset += shocks.expected_shock(ccp) @ duals
    matrix = torch.cat([layout.fold(block).T for block in weights.on_utilities(ccp, duals)])
    return Quadratic(matrix, offset, weights.sizes(layout))
