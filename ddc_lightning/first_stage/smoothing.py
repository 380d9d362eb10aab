"""Choice probabilities from (groups, levels, A) counts, smoothed along the levels."""

import numpy as np
from scipy import linalg, ndimage

from ddc_lightning.errors import ConvergenceError
from ddc_lightning.mdp.tensors import seeded

_STIFFNESSES = 10 ** np.arange(0, 6.5, 0.5)
_FOLDS = 4
# Smoothing bias adds up over the states of a moment while noise averages out, so estimation
# is best served by less smoothing than prediction is.
_UNDERSMOOTHING = 4
_SLOPE_PENALTY, _LEVEL_PENALTY = 0.1, 1e-4  # keep the curves finite where there are no data


def paper_ccp(counts: np.ndarray, bandwidth: float = 1.0, blend: float = 2500.0) -> np.ndarray:
    """Blend a state's frequencies, with weight n / (n + blend), and a Gaussian kernel average."""
    totals = counts.sum(-1, keepdims=True)
    own = (counts + 0.1) / (totals + 0.1 * counts.shape[-1])
    smooth = ndimage.gaussian_filter1d(totals * own, bandwidth, 1, mode="constant", truncate=30)
    smooth += 1e-250 * own  # a state with no data near it keeps equal shares
    share = totals / (totals + blend)
    return share * own + (1 - share) * smooth / smooth.sum(-1, keepdims=True)


def cross_validated_ccp(counts: np.ndarray) -> tuple[np.ndarray, float]:
    """Return penalized-likelihood probabilities, and the stiffness that cross-validation led to.

    A kernel average overstates rare actions wherever log-odds are steep. A penalty on the
    curvature of the log shares does not, since it leaves straight lines alone.
    """
    whole = np.ceil(counts).astype(int)
    shares = seeded(0).multinomial(whole, np.full(_FOLDS, 1 / _FOLDS)) / whole.clip(1)[..., None]
    folds = np.concatenate(np.moveaxis(shares, -1, 0) * counts)
    training = np.tile(counts, (_FOLDS, 1, 1)) - folds
    scores, curves = [], None
    for stiffness in _STIFFNESSES:
        curves = _log_shares(training, stiffness, curves)
        scores.append((folds * np.log(_normalized(curves))).sum())
        if np.argmax(scores) < len(scores) - 2:
            break
    stiffness = _STIFFNESSES[np.argmax(scores)] / _UNDERSMOOTHING
    return _normalized(_log_shares(counts, stiffness, None)), float(stiffness)


def _normalized(curves: np.ndarray) -> np.ndarray:
    shares = np.exp((curves - curves.max(1, keepdims=True)).clip(-200)).transpose(0, 2, 1)
    return shares / shares.sum(-1, keepdims=True)


def _log_shares(counts: np.ndarray, stiffness: float, start: np.ndarray | None) -> np.ndarray:
    """Fit (groups, A, levels) curves by Newton's method, each as a penalized Poisson rate."""
    n_levels, n_actions = counts.shape[1:]
    observed = counts.transpose(0, 2, 1)
    exposure = observed.mean(1, keepdims=True)
    eye = np.eye(n_levels)
    slopes, bends = np.diff(eye, 1, axis=0), np.diff(eye, 2, axis=0)
    penalty = stiffness * bends.T @ bends + _SLOPE_PENALTY * slopes.T @ slopes
    penalty += _LEVEL_PENALTY * eye
    bands = np.stack([np.pad(np.diag(penalty, -k), (0, k))[:n_levels] for k in range(3)])
    bands = np.tile(bands, len(counts) * n_actions)
    curves = np.log((observed + 0.5) / (exposure + 0.5)) if start is None else start
    for _ in range(200):
        rates = exposure * np.exp(curves)
        hessian = bands.copy()
        hessian[0] += rates.ravel()
        gradient = observed - rates - (curves.reshape(-1, n_levels) @ penalty).reshape(rates.shape)
        step = linalg.solveh_banded(hessian, gradient.ravel(), lower=True).reshape(curves.shape)
        if (step * gradient).sum() < 1e-6:
            return curves + step
        rise = (step * (exposure > 0)).max(-1, keepdims=True)
        curves = curves + step / np.maximum(1, rise / 2)
    raise ConvergenceError(
        "Smoothing the choice probabilities did not converge. Try data.ccp=network."
    )
