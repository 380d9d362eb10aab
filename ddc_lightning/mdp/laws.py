"""How a kernel's tables were estimated, and so how far they may be from the truth.

A law has n `values`, such as the shares of a multinomial row or a Poisson mean. A change δ in them
moves one of the kernel's tables, flattened, by `loading` @ δ. Their sampling error is δ = R ξ for
standard normal ξ, where `spread` applies R and `gather` applies R′.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse, special

from ddc_lightning.mdp.transitions import Transitions

_SMALLEST_RATIO = 0.05  # a share keeps this much of itself in one move, and so stays positive
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Law(ABC):
    """Attributes:
    table: the name of the kernel's table.
    loading: the sparse (entries of the table, n) derivatives of the table in the values.
    values: the (n,) values that the kernel now has.
    """

    table: str
    loading: sparse.csr_array
    values: np.ndarray

    @property
    def is_guess(self) -> bool:
        """Whether no data stand behind the values. They are then uncertain, but never refitted."""
        return False

    @abstractmethod
    def spread(self, normals: np.ndarray) -> np.ndarray:
        """Map (n, k) standard errors ξ to (n, k) changes in the values."""

    @abstractmethod
    def gather(self, slopes: np.ndarray) -> np.ndarray:
        """Map (n, k) derivatives in the values to derivatives in ξ."""

    @abstractmethod
    def pull(self) -> np.ndarray:
        """Return the (n,) ξ that leads back to the values that the moves alone suggest."""

    @abstractmethod
    def log_likelihood(self) -> float:
        """Return the log-likelihood of the observed moves, less its maximum."""

    def moved(self, normals: np.ndarray) -> Self:
        return replace(self, values=self.values + self.spread(normals[:, None])[:, 0])

    def to_tree(self) -> dict[str, Any]:
        names = self.__dataclass_fields__
        return {"kind": type(self).__name__} | {name: getattr(self, name) for name in names}

    @staticmethod
    def from_tree(tree: dict[str, Any]) -> "Law":
        kind: Any = {"Shares": Shares, "Coefficients": Coefficients}[tree["kind"]]
        return kind(**{name: value for name, value in tree.items() if name != "kind"})


@dataclass(frozen=True, eq=False)
class Shares(Law):
    """Multinomial rows: outcome j belongs to row `rows[j]`, and was seen `counts[j]` > 0 times."""

    rows: np.ndarray
    counts: np.ndarray
    guessed: bool = False

    @classmethod
    def of(
        cls, table: str, counts: np.ndarray, loading: Any = None, guessed: bool = False
    ) -> "Shares":
        """Take (…, outcomes) counts. By default they have the table's own shape.

        Otherwise `loading` has a column for each count. A row that was never seen may be given
        one imagined observation, spread over its plausible outcomes, in a law that is `guessed`.
        """
        counts = counts.reshape(-1, counts.shape[-1])
        varying = (counts > 0) & ((counts > 0).sum(1, keepdims=True) > 1)
        kept = np.flatnonzero(varying)
        if loading is None:
            entries = (np.ones(len(kept)), (kept, np.arange(len(kept))))
            loading = sparse.csr_array(entries, shape=(counts.size, len(kept)))
        else:
            loading = sparse.csr_array(sparse.csc_array(loading)[:, kept])
        rows, seen = kept // counts.shape[1], counts.ravel()[kept].astype(float)
        shares = seen / counts.sum(1)[rows]
        return cls(table, loading, shares, np.unique(rows, return_inverse=True)[1], seen, guessed)

    @property
    def is_guess(self) -> bool:
        return self.guessed

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.rows)), (self.rows, np.arange(len(self.rows)))))

    def _row_sums(self, columns: np.ndarray) -> np.ndarray:
        return (self._members @ columns)[self.rows]

    @cached_property
    def _scales(self) -> np.ndarray:
        return np.sqrt(self.values / self._row_sums(self.counts))[:, None]

    def spread(self, normals: np.ndarray) -> np.ndarray:
        """R = (I − p 1′) diag(√(p / N)), so that R R′ = (diag(p) − p p′) / N."""
        changes = self._scales * normals
        return changes - self.values[:, None] * self._row_sums(changes)

    def gather(self, slopes: np.ndarray) -> np.ndarray:
        return self._scales * (slopes - self._row_sums(self.values[:, None] * slopes))

    def pull(self) -> np.ndarray:
        return (self.counts / self._row_sums(self.counts) - self.values) / self._scales[:, 0]

    def log_likelihood(self) -> float:
        return -float(
            special.rel_entr(self.counts, self.values * self._row_sums(self.counts)).sum()
        )

    def moved(self, normals: np.ndarray) -> Self:
        if not normals.any():
            return self
        shares = np.maximum(super().moved(normals).values, _SMALLEST_RATIO * self.values)
        return replace(self, values=shares / self._row_sums(shares))


@dataclass(frozen=True, eq=False)
class Coefficients(Law):
    """Normal `estimates`, with the covariance root · root′ for an (n, n) `root`."""

    estimates: np.ndarray
    root: np.ndarray

    @classmethod
    def of(
        cls, table: str, estimates: np.ndarray, covariance: np.ndarray, loading: Any
    ) -> "Coefficients":
        scales = np.sqrt(np.diag(covariance)).clip(1e-150)
        eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
        root = scales[:, None] * vectors * np.sqrt(eigenvalues.clip(1e-14))
        return cls(table, sparse.csr_array(loading), estimates, estimates, root)

    def spread(self, normals: np.ndarray) -> np.ndarray:
        return self.root @ normals

    def gather(self, slopes: np.ndarray) -> np.ndarray:
        return self.root.T @ slopes

    def pull(self) -> np.ndarray:
        return np.linalg.solve(self.root, self.estimates - self.values)

    def log_likelihood(self) -> float:
        return -float(np.square(self.pull()).sum()) / 2


def frequencies(counts: np.ndarray) -> np.ndarray:
    """Return the shares of (…, today, tomorrow) counts. A value never seen to move stays put."""
    counts = np.where(counts.any(-1, keepdims=True), counts, np.eye(counts.shape[-1]))
    return counts / counts.sum(-1, keepdims=True)


def poisson_law(
    table: str, means: np.ndarray, days: np.ndarray, scaled: Callable[[float], np.ndarray]
) -> Coefficients:
    """Return the law of the logarithms of Poisson `means`, each the average of so many `days`.

    `scaled` gives the table with all means multiplied. Mean j acts on entry j of its first axis.
    """
    slopes = (scaled(1 + _STEP) - scaled(1 - _STEP)).reshape(len(means), -1) / (2 * _STEP)
    loading = sparse.block_diag(
        [sparse.csr_array(row[:, None]) for row in slopes * (abs(slopes) > 1e-10)]
    )
    return Coefficients.of(table, np.log(means), np.diag(1 / (means * days).clip(25)), loading)


def shifted_kernel(
    kernel: Transitions, laws: Sequence[Law], changes: Sequence[np.ndarray]
) -> Transitions:
    """Return the kernel in which the values of each law have moved by its (n,) change."""
    tables: dict[str, Any] = {}
    for law, change in zip(laws, changes, strict=True):
        if change.any():
            tables[law.table] = tables.get(law.table, 0) + law.loading @ change
    return kernel.shifted(tables) if tables else kernel
