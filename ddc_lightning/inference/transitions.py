"""What error in the transitions adds to the uncertainty of an estimate."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ddc_lightning.estimators.base import Estimator, Fit, Model
from ddc_lightning.estimators.descent import complete
from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.journal import Journal
from ddc_lightning.estimators.kernel_error import parts
from ddc_lightning.estimators.moments import Moments
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.inference.uncertainty import Response, matrix_root
from ddc_lightning.mdp.laws import Law
from ddc_lightning.mdp.tensors import seeded

_STREAM = 6
_WORTH_A_REFIT = 0.5  # standard errors between the joint estimate and a guess at the two-step one


class KernelUncertainty:
    """D, the (m, K) effect of the kernel's standard errors ξ on the criterion's moments."""

    def __init__(self, model: Model, near: Linearization, moments: Moments) -> None:
        self._model, self._moments, panel = model, moments, model.problem.panel
        self._laws = model.problem.laws or [] if model.transition_error != "ignore" else []
        self._scale = 1.0 if panel is None else panel.design_effect**0.5
        size = sum(len(law.values) for law in self._laws)
        self._slopes = moments.policy.new_zeros(moments.weights.n_moments, size)
        self._refitted = self._slopes[:, :0]
        if size and near.solver.beta > 0:
            self._slopes = moments.whitened(near.error.slopes(moments).T).T
            if moments.folding is not None:
                self._refitted = self._slopes[:, near.error.free]
        self.covariance = self._scale**2 * self._slopes @ self._slopes.T

    @property
    def refitted_covariance(self) -> Tensor:
        """The part of `covariance` that belongs to the information of a joint fit."""
        return self._refitted @ self._refitted.T

    def draws(
        self, errors: Tensor, cells: Tensor, best: Response, of_choices: Tensor
    ) -> list[np.ndarray]:
        """Return (B, n) errors in each law's values that go with the (B, C) `errors` in the cells.

        The first stage's error ξ and the moments' error δ are drawn given the error that they
        caused in the parameters. A joint fit then takes back a part of ξ.
        """
        if not self._laws or not len(errors):
            return []
        generator, slopes = seeded(self._model.search.seed, _STREAM), self._slopes

        def normals(width: int) -> Tensor:
            return torch.from_numpy(generator.standard_normal((len(errors), width))).to(errors)

        kernel = self._scale * normals(slopes.shape[1])
        noise = normals(len(slopes)) @ matrix_root(of_choices).T + kernel @ slopes.T
        total, moved = (
            of_choices + self.covariance,
            errors @ self._moments.criterion.near(cells).matrix.T,
        )
        middle = best.slopes.T @ total @ best.slopes + best.prior.T @ best.prior
        root = best.slopes @ inverse_root(middle, middle.diagonal())[0]
        surprise = -(moved + noise) @ root @ root.T
        kernel += self._scale**2 * surprise @ slopes
        if (folding := self._moments.folding) is not None:
            kernel -= (noise + surprise @ total + moved) @ folding.gain.T
        return law_draws(self._laws, kernel)


def law_draws(laws: list[Law], normals: Tensor) -> list[np.ndarray]:
    """Map (B, K) standard errors to (B, n) changes in the values of each law."""
    return [law.spread(own).T.astype(np.float32) for law, own in parts(laws, normals.T)]


def two_step(
    estimator: Estimator, original: Model, fit: Fit, moments: Moments, std_errors: Tensor
) -> dict[str, float]:
    """Return the scalars of a joint fit as they are with the first stage's transitions.

    They are exact for a parametric utility if they differ much, and otherwise to first order.
    """
    assert moments.folding is not None
    utility, best = original.utility, fit.starts[fit.members[:1]]
    # One Gauss–Newton step, to where the raw moments' slope is what the folded ones' is now.
    raw = moments.folding.raw.shifted(moments.folding.shift).near(fit.cells)
    folded = moments.criterion.near(fit.cells)
    slope = raw.at_cells(fit.cells) @ raw.matrix - folded.at_cells(fit.cells) @ folded.matrix
    directions = Response.of(raw, utility, best.theta[0], fit.best_number).directions
    cells = fit.cells - directions @ (slope @ directions)
    if utility.is_parametric and ((cells - fit.cells).abs() > _WORTH_A_REFIT * std_errors).any():
        aside = replace(original, transition_error="ignore", journal=Journal())
        cells = complete(estimator.stages(aside, best)).cells
    return {name: float(cells[cell]) for name, cell in utility.layout.scalars.items()}
