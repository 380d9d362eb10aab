"""Run one composed configuration."""

import sys
import warnings
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_class
from omegaconf import DictConfig, OmegaConf

from ddc_lightning.mdp.errors import EstimationWarning

NOT_CONVERGED = 3
_PASSED_ON = "starts seed ensemble errors replicates estimate_beta cache_dir progress"


def run_job(config: DictConfig) -> None:
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    folder = Path(HydraConfig.get().runtime.output_dir)
    result = train(settings, folder)
    print(f"{result.summary()}\n\nResults are in {folder}")
    if not result.converged:
        sys.exit(NOT_CONVERGED)


def train(settings: dict[str, Any], folder: Path) -> Any:
    # Imported here, so that a mistake in the configuration does not wait for torch.
    from ddc_lightning.training.api import estimate
    from ddc_lightning.utility.architecture import Architecture

    architecture = Architecture(**settings["model"], activation=settings["activation"]["name"])
    arguments = dict(settings["data"])
    data = get_class(arguments.pop("_target_"))(
        **arguments,
        **{key: settings[key] for key in ("beta", "shocks", "cache_dir", "progress")},
        log_dir=folder,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)  # the summary lists them
        return estimate(
            data,
            architecture,
            settings["estimator"],
            settings["optimizer"],
            **{key: settings[key] for key in _PASSED_ON.split()},
            run_dir=folder,
            config=settings,
        )
