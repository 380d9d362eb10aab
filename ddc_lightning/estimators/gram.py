"""A generalized inverse that does not depend on the units of the parameters."""

import torch
from torch import Tensor

NULL_EIGENVALUE = 1e-13  # of a Gram matrix scaled to a diagonal of at most one


def inverse_root(gram: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Return T with T T′ a generalized inverse of `gram`, and columns that span its null space.

    Row j of both is in units of 1 / √max(gram[j, j], sizes[j]).
    """
    scale = torch.maximum(gram.diagonal(), sizes)
    scale = torch.where(scale > 1e-280, scale, 1.0).rsqrt()[:, None]
    eigenvalues, vectors = torch.linalg.eigh(gram * scale * scale.T)
    kept = eigenvalues > NULL_EIGENVALUE * eigenvalues[-1:].clamp(min=1)
    return scale * vectors[:, kept] * eigenvalues[kept].rsqrt(), scale * vectors[:, ~kept]
