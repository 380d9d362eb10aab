"""The states of a study: their values, what holds in them, and which can be reached."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.continuous import Motion
from ddc_lightning.first_stage.expressions import Expression, describe
from ddc_lightning.first_stage.levels import Labelled, as_column, is_numeric, numbers_behind
from ddc_lightning.first_stage.motion import evaluated
from ddc_lightning.mdp.endings import without_ends
from ddc_lightning.mdp.factored import ACTION, FactoredTransitions
from ddc_lightning.mdp.interpolated import Interpolated, Interpolation, Nodes
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.reachable import Reachable

DRAW = "fresh draw"  # the grid's one axis for all variables that are drawn afresh

_MOST_MOVES = 50_000_000


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A grid with an axis for each variable. A state's `number` is its place there, in C order.

    Attributes:
        levels: each state variable's values on the grid, and then the action's.
        available: the conditions that each action needs, by its position.
        ends: the probability that nothing follows.
        bounded: the variables whose known law limits where they can go. Others take any level.
        persistent: the continuous variables whose levels are nodes to interpolate between.
        drawn: the continuous variables whose levels, side by side, are a sample of rows.
        motions: the laws of the persistent variables.
    """

    levels: dict[str, np.ndarray]
    available: Sequence[tuple[int, Expression]] = ()
    ends: Expression | None = None
    bounded: Sequence[str] = ()
    persistent: Sequence[str] = ()
    drawn: Sequence[str] = ()
    motions: Mapping[str, Motion] = field(default_factory=dict)

    @cached_property
    def sizes(self) -> dict[str, int]:
        sizes = {x: len(y) for x, y in self.levels.items() if x not in (ACTION, *self.drawn)}
        return sizes | {DRAW: len(self.levels[self.drawn[0]])} if self.drawn else sizes

    @property
    def names(self) -> list[str]:
        return [name for name in self.levels if name != ACTION]

    @property
    def continuous(self) -> list[str]:
        return [*self.persistent, *self.drawn]

    def frame(self, numbers: np.ndarray) -> pd.DataFrame:
        """Return the values of the variables in these states of the grid."""
        codes = dict(
            zip(self.sizes, np.unravel_index(numbers, [*self.sizes.values()]), strict=True)
        )
        return pd.DataFrame(
            {x: self.column(x, codes[DRAW if x in self.drawn else x]) for x in self.names}
        )

    def column(self, name: str, codes: np.ndarray) -> pd.Series:
        return pd.Series(as_column(self.levels[name])).take(codes).reset_index(drop=True)

    def pairs(self, states: pd.DataFrame) -> pd.DataFrame:
        """Repeat each state for every action."""
        state, action = np.divmod(np.arange(len(states) * self.n_actions), self.n_actions)
        return states.take(state).reset_index(drop=True).assign(action=self.column(ACTION, action))

    @property
    def n_actions(self) -> int:
        return len(self.levels[ACTION])

    def numbers(self, states: pd.DataFrame) -> np.ndarray:
        """Return the states' numbers, with every continuous variable at its first level."""
        numbers = np.zeros(len(states), np.int64)
        for name, size in self.sizes.items():
            numbers *= size
            if name not in (DRAW, *self.persistent):
                codes = pd.Index(self.levels[name]).get_indexer(states[name])
                if (codes < 0).any():
                    raise InputError(
                        f"The model has no level {describe(states.loc[codes < 0, [name]])}."
                    )
                numbers += codes
        return numbers

    def availability(self, states: pd.DataFrame) -> np.ndarray:
        """Return the (n, A) mask of the actions that can be chosen in any states."""
        available = np.ones((len(states), self.n_actions), bool)
        for action, condition in self.available:
            condition.require_names(self.names)
            available[:, action] &= condition.as_condition(
                evaluated(condition, states, self.levels)
            )
        return available

    def endings(self, states: pd.DataFrame) -> np.ndarray | None:
        """Return the (n, A) probabilities that nothing follows."""
        if self.ends is None:
            return None
        self.ends.require_names(self.levels)
        frame = states[[name for name in self.ends.names if name != ACTION]]
        frame = self.pairs(frame) if ACTION in self.ends.names else frame
        chances = evaluated(self.ends, frame, self.levels)
        if not is_numeric(chances):
            raise self.ends.error("This must be a probability or a condition, not a label.")
        if (wrong := ~chances.between(0, 1).to_numpy()).any():
            raise self.ends.error(
                f"It is {chances[wrong].iloc[0]:g} at {describe(frame[wrong])}, and must be a "
                "probability. Join conditions with 'or', or cap it with min()."
            )
        shape = (len(states), self.n_actions)
        return np.broadcast_to(chances.to_numpy().reshape(len(states), -1), shape).copy()

    def kernel(
        self, grid: FactoredTransitions, numbers: np.ndarray | None, rows: Interpolation | None
    ) -> Nodes | Interpolated:
        """Return the kernel on the states with these numbers, or on all, and on continuous rows."""
        nodes = grid if numbers is None else Reachable(grid, numbers)
        return nodes if rows is None else Interpolated(nodes, rows)

    def interpolation(self, rows: pd.DataFrame) -> Interpolation:
        values = {name: rows[name].to_numpy(float) for name in self.persistent}
        return Interpolation(self.numbers(rows), values, {x: self.levels[x] for x in values})

    def continuation(self, problem: Problem, states: pd.DataFrame, values: Tensor) -> Tensor:
        """Map the (X,) values of a problem's states to the (n, A) values F V at any states."""
        nodes: Any = without_ends(problem.transitions.recurrent or problem.transitions)
        rows = self.interpolation(states)
        if (absent := nodes.positions(rows.cells) < 0).any():
            raise InputError(
                f"The model has no state with {describe(states[absent])}: it cannot be reached "
                "from the data."
            )
        future = Interpolated(nodes, rows).expect(values[:, None])[nodes.n_states :, :, 0]
        ends = self.endings(states)
        return future if ends is None else future * (1 - torch.from_numpy(ends))

    def to_tree(self) -> dict[str, Any]:
        return {
            "levels": self.levels,
            "numbers": {x: numbers_behind(y) for x, y in self.levels.items() if not is_numeric(y)},
            "available": [[action, each.key, each.text] for action, each in self.available],
            "ends": self.ends and self.ends.text,
            "motions": {name: motion.to_tree() for name, motion in self.motions.items()},
        } | {name: list(getattr(self, name)) for name in _LISTS}

    @classmethod
    def of(cls, problem: Problem) -> "StateSpace | None":
        """Return the space of a problem that a study made."""
        if (tree := problem.space) is None:
            return None
        levels = dict(tree["levels"])
        for name, numbers in tree["numbers"].items():
            labels = levels[name] if numbers is None else map(Labelled.of, levels[name], numbers)
            levels[name] = np.array(list(labels), object)
        return cls(
            levels,
            [(action, Expression(key, text)) for action, key, text in tree["available"]],
            tree["ends"] and Expression("data.ends", tree["ends"]),
            motions={name: Motion.from_tree(each) for name, each in tree["motions"].items()},
            **{name: tree[name] for name in _LISTS},
        )


_LISTS = ("bounded", "persistent", "drawn")


def reachable(
    space: StateSpace, grid: FactoredTransitions, seeds: np.ndarray, limit: float
) -> np.ndarray | None:
    """Return the numbers of the states that `seeds` can lead to, or None if above `limit`."""
    free = [name for name in grid.sizes if name not in space.bounded]
    if (width := math.prod(grid.sizes[name] for name in free)) > limit:
        return None
    offsets = np.zeros(1, np.int64)
    for name in free:
        offsets = np.add.outer(offsets, np.arange(grid.sizes[name]) * grid.strides[name]).ravel()
    codes = grid.codes(seeds)
    found = fresh = np.unique(seeds - sum(codes[name] * grid.strides[name] for name in free))
    while len(fresh) and len(found) * width <= limit:
        states = np.add.outer(fresh, offsets).ravel()
        targets = np.sort(_targets(space, grid, states))
        places = np.searchsorted(found, targets).clip(max=len(found) - 1)
        fresh = targets[(found[places] != targets) & (np.diff(targets, prepend=-1) > 0)]
        found = np.sort(np.concatenate([found, fresh]), kind="stable")
    return np.sort(np.add.outer(found, offsets), axis=None) if len(found) * width <= limit else None


def _targets(space: StateSpace, grid: FactoredTransitions, states: np.ndarray) -> np.ndarray:
    """Return where the bounded variables can go. A row may do what the nodes around it cannot."""

    def is_exact(expression: Expression | None) -> bool:
        return expression is not None and not set(expression.names) & set(space.continuous)

    exact = StateSpace(
        space.levels,
        [(action, each) for action, each in space.available if is_exact(each)],
        space.ends if is_exact(space.ends) else None,
    )
    frame = space.frame(states)
    live, ends = exact.availability(frame), exact.endings(frame)
    live = live if ends is None else live & (ends < 1)
    moves = grid.moves(states, _MOST_MOVES, space.bounded)
    if moves is None:
        raise InputError("The known laws of motion allow too many moves. Use fewer levels.")
    return moves[1][live.ravel()[moves[0]]]
