"""Whether one estimated model is a special case of another, on the same data."""

from itertools import islice, product

import numpy as np
import pandas as pd
import torch

from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.mdp.transitions import Transitions
from ddc_lightning.results.result import Result

_ROUNDING = 1e-7
_MOST_TRIALS = 81


def free_scalars(result: Result) -> list[str]:
    return [name for name in result.layout.scalars if name not in result.layout.fixed]


def is_nested(small: Result, large: Result) -> bool:
    """Return whether `large` has more parameters, and can make every choice model that `small` can.

    It may have more state variables. Names play no part between linear utilities.
    """
    if len(free_scalars(small)) >= len(free_scalars(large)):
        return False
    state = _coarser_states(small.problem, large.problem)
    if state is None or not _same_dynamics(small, large, state):
        return False
    if all(result.layout.n_cells == len(result.layout.scalars) for result in (small, large)):
        return _spans(small, large, state)
    return _embeds(small, large, state)


def _coarser_states(small: Problem, large: Problem) -> np.ndarray | None:
    """Return the state of `small` for each of `large`, if both hold the same choices."""
    if small.actions != large.actions or not set(small.states) <= set(large.states):
        return None
    state = np.arange(large.n_states)
    if not small.states.equals(large.states):
        own = pd.MultiIndex.from_frame(small.states)
        if not own.is_unique:
            return None
        state = own.get_indexer(pd.MultiIndex.from_frame(large.states[list(small.states)]))
    if (state < 0).any() or not torch.equal(small.available[state], large.available):
        return None
    counts = torch.zeros_like(small.counts)
    counts.index_add_(0, torch.from_numpy(state).to(counts.device), large.fit_counts)
    return state if torch.allclose(counts, small.fit_counts) else None


def _same_dynamics(small: Result, large: Result, state: np.ndarray) -> bool:
    if small.problem.shocks.to_tree() != large.problem.shocks.to_tree():
        return False
    if large.layout.beta_cell is None:
        if small.layout.beta_cell is not None or small.problem.beta != large.problem.beta:
            return False
        if large.problem.beta == 0:
            return True
    values = torch.from_numpy(seeded(0).random((small.problem.n_states, 1))).to(small.cells)
    coarse, fine = (
        _counted_kernel(small).expect(values),
        _counted_kernel(large).expect(values[state]),
    )
    return bool((coarse[state] - fine)[large.problem.available].abs().max() < _ROUNDING)


def _counted_kernel(result: Result) -> Transitions:
    """Return the transitions that the moves alone suggest, before a joint estimate shifts them."""
    changes: dict[str, np.ndarray] = {}
    for law in result.problem.laws or ():
        change = law.loading @ law.spread(law.pull()[:, None])[:, 0]
        changes[law.table] = changes.get(law.table, 0) + change
    return result.problem.transitions.shifted(changes) if changes else result.problem.transitions


def _spans(small: Result, large: Result, state: np.ndarray) -> bool:
    """Return whether the free terms of `large` can make any utility of `small`."""
    available = large.problem.available.cpu().numpy()

    def terms(result: Result) -> tuple[np.ndarray, np.ndarray]:
        layout = result.layout
        table = layout.loading.toarray().reshape(*layout.shape, -1)
        fixed = [layout.scalars[name] for name in layout.fixed]
        return np.delete(table, fixed, -1), table[..., fixed] @ result.cells[fixed].cpu().numpy()

    (wanted, wanted_rest), (basis, rest) = terms(small), terms(large)
    wanted = np.dstack([wanted[state], wanted_rest[state] - rest])[available]
    basis = basis[available]
    if large.problem.transitions.endless:  # a constant then changes no choice
        basis = np.column_stack([basis, np.ones(len(basis))])
    basis = basis / np.linalg.norm(basis, axis=0).clip(1e-300)
    missed = wanted - basis @ np.linalg.lstsq(basis, wanted, rcond=None)[0]
    return bool((abs(missed).max(0) <= _ROUNDING * abs(wanted).max(0)).all())


def _embeds(small: Result, large: Result, state: np.ndarray) -> bool:
    """Return whether `large` has the utilities of `small` when their shared scalars agree.

    Its other coefficients are tried at 0, and its other parameters at 0, 1 and their start.
    """
    study, free = large.saved_study, free_scalars(large)
    if not (study and study.was_estimated and set(free_scalars(small)) <= set(free)):
        return False
    usual = {name: (0.0, 1.0, each.start) for name, each in study.utility.parameters.items()}
    known = {name: (value,) for name, value in small.parameters["estimate"].items()}
    trials = product(*((usual | known).get(name, (0.0,)) for name in free))
    available = large.problem.available
    utilities = study.utilities_at(large.problem.states, available.cpu().numpy())
    wanted = small.layout.utilities(small.cells)[state][available]
    cells, places = large.cells.clone(), [large.layout.scalars[name] for name in free]
    for values in islice(trials, _MOST_TRIALS):
        cells[places] = cells.new_tensor(values)
        if torch.allclose(utilities(cells)[available], wanted, _ROUNDING, _ROUNDING):
            # A parameter of a term that has vanished is not identified, and the test is not χ².
            slopes = abs(utilities.linearized(cells.cpu())[1]).sum(0)
            return all(slopes[at] or at == large.layout.beta_cell for at in places)
    return False
