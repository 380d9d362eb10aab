"""Turn users' arrays into checked float64 tensors."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.errors import InputError

FLOAT = torch.float64


def as_tensor(name: str, values: Any, shape: tuple[int, ...] | None = None) -> Tensor:
    """Return `values` in float64, or say why they are not finite numbers of this shape."""
    try:
        if isinstance(values, Tensor):
            tensor = values.detach().to_dense().to(FLOAT)
        elif isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            tensor = torch.stack([torch.as_tensor(v).detach().to_dense() for v in values]).to(FLOAT)
        else:
            tensor = torch.from_numpy(np.require(values, np.float64, ["C", "W"]))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers ({error}).") from None
    if shape is not None and tuple(tensor.shape) != shape:
        hint = " Transpose it." if tuple(tensor.shape) == shape[::-1] else ""
        raise InputError(f"{name} has shape {tuple(tensor.shape)}, but must have {shape}.{hint}")
    if not tensor.sum().isfinite():
        place = (~tensor.isfinite()).nonzero()[:1].flatten().tolist()
        raise InputError(f"{name} has NaN or infinite values, first at {place}. Replace them.")
    return tensor


def as_mask(name: str, values: Any, shape: tuple[int, ...]) -> Tensor:
    tensor = as_tensor(name, values, shape)
    if ((tensor != 0) & (tensor != 1)).any():
        raise InputError(f"{name} must hold only True and False.")
    return tensor.bool()


def require_nonnegative(name: str, tensor: Tensor) -> None:
    if tensor.numel() and tensor.min() < 0:
        place = (tensor < 0).nonzero()[0].tolist()
        raise InputError(f"{name} must not be negative, but its entry at {place} is.")


def sparse_tensor(matrix: Any) -> Tensor:
    """Return a SciPy matrix as a CSR tensor, whose products use torch's threads."""
    csr = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    csr.sum_duplicates()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # torch calls its CSR support beta
        return torch.sparse_csr_tensor(
            torch.from_numpy(csr.indptr),
            torch.from_numpy(csr.indices),
            torch.from_numpy(csr.data),
            size=csr.shape,
        )


def mixed_rows(matrix: sparse.csr_array, shares: Tensor) -> sparse.csr_array:
    """Mix each state's A rows of an (n · A, m) matrix in its (n, A) shares, for products only."""
    weights = shares.flatten().cpu().numpy().repeat(np.diff(matrix.indptr))
    entries = (matrix.data * weights, matrix.indices, matrix.indptr[:: shares.shape[1]].copy())
    return sparse.csr_array(entries, shape=(len(shares), matrix.shape[1]))


def seeded(*keys: int) -> np.random.Generator:
    """Return a generator whose stream depends on `keys` and nothing else."""
    return np.random.default_rng([len(keys), *map(int, keys)])
