"""Parse the command line, and turn a user's mistake into one message."""

import os
import sys
from pathlib import Path

import hydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from ddc_lightning.cli.job import run_job
from ddc_lightning.cli.study import with_study
from ddc_lightning.mdp.errors import ConvergenceError, InputError

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package, and a checkout has them beside it.
CONF = next(path for path in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if path.is_dir())


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves errors to us
    try:
        if sys.argv[1:2] in (["counterfactual"], ["simulate"]):
            from ddc_lightning.commands import run_command

            run_command(sys.argv[1], sys.argv[2:])
        else:
            sys.argv[1:] = with_study(sys.argv[1:])
            hydra.main(str(CONF), "train", version_base="1.3")(run_job)()
    except (InputError, ConvergenceError, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {error}")
