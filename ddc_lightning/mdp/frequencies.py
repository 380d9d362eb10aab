"""The choice probabilities that a Problem uses when it is given none."""

from torch import Tensor


def adjusted_frequencies(counts: Tensor, available: Tensor) -> Tensor:
    """Take half an observation from each count, but leave at least a half.

    The moments weight each state's log-odds by a precision that comes from the same counts. That
    biases them toward equal shares, and the subtraction cancels the leading term of this bias.
    Shrinking toward pooled shares predicts choices better, but makes the bias several times larger.
    """
    adjusted = (counts - 0.5).clamp(min=0.5) * available
    return adjusted / adjusted.sum(1, keepdim=True)
