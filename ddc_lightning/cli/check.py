"""`ddc-train check study.yaml`: show what a study reads and builds, without estimating."""

import argparse
import warnings

from ddc_lightning.cli.composition import settings_of
from ddc_lightning.cli.overrides import checked, expand
from ddc_lightning.errors import EstimationWarning, InputError


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="ddc-train check", description=__doc__.partition(": ")[2])
    parser.add_argument("settings", nargs="+", help="a study file, and any key=value settings")
    given = parser.parse_args(arguments).settings
    if "=" not in given[0] or (given[0].endswith((".yaml", ".yml")) and "study=" not in given[0]):
        given[0] = f"study={given[0]}"
    overrides = [checked(text, sweep=False) for text in given]
    if len(expand(overrides)) > 1:
        raise InputError("check takes one value for each setting, and no sweep.")
    settings = settings_of(overrides)
    if settings["data"].get("ccp") == "network":  # training it would be estimation
        settings["data"]["ccp"] = "frequencies"
    # Imported here, so that a mistake in the settings does not wait for torch.
    from ddc_lightning.cli.job import build_data
    from ddc_lightning.reporting.overview import overview
    from ddc_lightning.utility.architecture import Architecture

    architecture = Architecture(**settings["model"], activation=settings["activation"]["name"])
    data = build_data(settings | {"cache_dir": None})
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):  # they come last
        for section in overview(data, architecture):
            print(section, end="\n\n", flush=True)
    print("Nothing was estimated.")
