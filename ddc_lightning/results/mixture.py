"""An estimate with several latent types of unit."""

import os
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ddc_lightning.results.result import Result, result_path
from ddc_lightning.results.tables import to_text
from ddc_lightning.storage.archive import Tree, load_archive, save_archive


@dataclass(frozen=True, eq=False, repr=False)
class MixtureResult:
    """What `estimate` returns for K > 1 types, which are numbered from 0 by falling share.

    Attributes:
        types: each type's own result. Row b of every type's `draws` is the same replicate.
        shares, share_draws: (K,), and (B, K) from the bootstrap.
        posterior: each unit's probability of each type, indexed by the unit's id.
        selection: the reduced form's fit and BIC with 1 to K types.
        log_likelihood: of the choices, under the mixture of the solved models.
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

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """Rows `name[k]` for each type's scalars, then `share[k]`, with 95% intervals."""
        draws = pd.DataFrame(self.share_draws)
        shares = pd.DataFrame({"estimate": self.shares, "std_error": draws.std()})
        reach = special.ndtri(0.975) * shares["std_error"]
        shares["lower"] = (shares["estimate"] - reach).clip(0, 1)
        shares["upper"] = (shares["estimate"] + reach).clip(0, 1)
        tables = [part.parameters.add_suffix(f"[{k}]", axis=0) for k, part in enumerate(self.types)]
        return pd.concat([*tables, shares.rename(index="share[{}]".format)]).rename_axis("name")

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
        diagnostics, replicates = self.diagnostics, len(self.share_draws)
        lines = [
            f"Standard errors: {replicates} bootstrap replicates of every step. Intervals are 95%."
            if replicates
            else "Standard errors: none.",
            f"Log-likelihood of the mixture {self.log_likelihood:,.3f}",
            f"EM took {diagnostics['em_iterations']:,} iterations. A unit's likeliest type has "
            f"probability {diagnostics['certainty']:.3f} on average.",
        ]
        if "held_out_log_likelihood" in diagnostics:
            lines.append(f"Held-out log-likelihood {diagnostics['held_out_log_likelihood']:,.3f}")
        return lines

    def summary(self) -> str:
        blocks = [
            self.headline(),
            to_text(self.parameters.reset_index()),
            "\n".join(self.fit_lines()),
            to_text(self.selection),
            "\n".join(f"Warning: {message}" for message in self.warnings),
        ]
        return "\n\n".join(filter(None, blocks))

    def __repr__(self) -> str:
        return self.summary()

    def save(self, path: str | os.PathLike[str]) -> None:
        tree: Tree = {item.name: getattr(self, item.name) for item in fields(self)}
        tree["types"] = [part.to_tree() for part in self.types]
        tree["posterior"] = self.posterior.reset_index()
        save_archive(result_path(path), "mixture", tree)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "MixtureResult":
        """Open a saved mixture, or the one in a run folder."""
        tree = load_archive(result_path(path), "mixture")
        tree["types"] = [Result.from_tree(part) for part in tree["types"]]
        tree["posterior"] = tree["posterior"].set_index("unit")
        return cls(**tree)
