"""An estimate with several latent types of unit."""

import os
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.results.answers import Answers
from ddc_lightning.results.result import Result, result_path
from ddc_lightning.results.summary import Block, error_lines
from ddc_lightning.storage.archive import Tree, load_archive, save_archive


@dataclass(frozen=True, eq=False, repr=False)
class MixtureResult(Answers):
    """What `estimate` returns for K > 1 types, which are numbered from 0 by falling share.

    Attributes:
        types: each type's own result. Row b of every type's `draws` is the same replicate.
        shares, share_draws: (K,), and (B, K) draws that go with the types' own.
        posterior: each unit's probability of each type, indexed by the unit's id.
        prior: the same before its choices are seen, given only its first state.
        selection: the fit and BIC with 1 to K types, each linear around the pooled estimate.
        log_likelihood: of the choices, under the mixture of the solved models.
        answers: the tables that `answered` adds.

    Examples:
        Of 40 units, 30 choose action 1 in 2 periods of 20, and 10 choose it in 18.

        >>> from ddc_lightning import LinearUtility, Panel, Problem, estimate
        >>> unit, period = np.indices((40, 20))
        >>> panel = Panel.from_rows(unit, 0 * unit, period < np.where(unit < 30, 2, 18))
        >>> problem = Problem(np.ones((2, 1, 1)), panel.counts(1, 2), beta=0, panel=panel)
        >>> mixture = estimate(problem, LinearUtility([[[0], [1]]]), types=2, errors="none")
        >>> mixture.shares.round(2).tolist()
        [0.75, 0.25]
    """

    types: list[Result]
    shares: np.ndarray
    share_draws: np.ndarray
    posterior: pd.DataFrame
    selection: pd.DataFrame
    converged: bool
    log_likelihood: float
    timings: dict[str, float]
    diagnostics: dict[str, Any]
    warnings: list[str]
    answers: dict[str, pd.DataFrame] = field(default_factory=dict)
    prior: pd.DataFrame | None = None

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """Rows `name[k]` for each type's scalars, then `share[k]`, with 95% intervals."""
        draws = pd.DataFrame(self.share_draws)
        shares = pd.DataFrame({"estimate": self.shares, "std_error": draws.std()})
        reach = self.types[0].critical_value * shares["std_error"]
        shares["lower"] = (shares["estimate"] - reach).clip(0, 1)
        shares["upper"] = (shares["estimate"] + reach).clip(0, 1)
        tables = [part.parameters.add_suffix(f"[{k}]", axis=0) for k, part in enumerate(self.types)]
        shares = shares.assign(**dict.fromkeys(tables[0].select_dtypes(bool), False))
        return pd.concat([*tables, shares.rename(index="share[{}]".format)]).rename_axis("name")

    @property
    def covariance(self) -> pd.DataFrame:
        """Within a type it is the type's own. The other correlations are those of the draws."""
        errors = self.parameters["std_error"]
        scalars = [part.draws[:, list(part.layout.scalars.values())].cpu() for part in self.types]
        draws = pd.DataFrame(np.hstack([*scalars, self.share_draws]), columns=errors.index)
        table = draws.corr().fillna(0) * np.outer(errors, errors)
        for k, part in enumerate(self.types):
            own = part.covariance
            table.loc[own.index + f"[{k}]", own.index + f"[{k}]"] = own.to_numpy()
        return table.rename_axis(index=None, columns=None)

    def _types(self) -> tuple[list[Result], np.ndarray, np.ndarray]:
        return self.types, self.shares, self.share_draws

    @property
    def n_observations(self) -> float:
        return round(sum(part.problem.n_observations for part in self.types), 3)

    @property
    def simulated(self) -> bool:
        return self.types[0].simulated

    def headline(self) -> str:
        return (
            f"{self.types[0].settings['estimator']['name']} with {len(self.types)} types on "
            f"{'SIMULATED data: ' if self.simulated else ''}{len(self.posterior):,} units, "
            f"{self.n_observations:,.0f} observations: "
            f"{'converged' if self.converged else 'NOT CONVERGED'}"
        )

    def fit_lines(self) -> list[str]:
        diagnostics, kind = self.diagnostics, self.types[0].settings["errors"]
        if kind == "full_bootstrap":
            kind = f"{len(self.share_draws)} bootstrap replicates of every step"
        lines = [
            *error_lines(self.types[0], kind),
            f"Log-likelihood of the mixture {self.log_likelihood:,.3f}",
            f"EM took {diagnostics['em_iterations']:,} iterations. A unit's likeliest type has "
            f"probability {diagnostics['certainty']:.3f} on average.",
        ]
        if "held_out_log_likelihood" in diagnostics:
            lines.append(f"Held-out log-likelihood {diagnostics['held_out_log_likelihood']:,.3f}")
        return lines

    def details(self) -> list[Block]:
        return [self.selection]

    def save(self, path: str | os.PathLike[str]) -> None:
        tree: Tree = {item.name: getattr(self, item.name) for item in fields(self)}
        tree["types"] = [part.to_tree() for part in self.types]
        tree |= {k: tree[k].reset_index() for k in ("posterior", "prior") if tree[k] is not None}
        save_archive(result_path(path), "mixture", tree)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "MixtureResult":
        """Open a saved mixture, or the one in a run folder."""
        tree = load_archive(result_path(path), "mixture")
        tree["types"] = [Result.from_tree(part) for part in tree["types"]]
        tree |= {
            k: tree[k].set_index("unit") for k in ("posterior", "prior") if tree.get(k) is not None
        }
        return cls(**tree)
