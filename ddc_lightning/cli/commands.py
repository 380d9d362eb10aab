"""The commands that work on a finished run: `counterfactual` and `simulate`."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

from ddc_lightning.errors import EstimationWarning, InputError, require_choice

_HELP = {
    "counterfactual": """\
Change an estimated model, solve it again, and compare it with the baseline.

settings:
  parameters.NAME=VALUE       set a parameter, or beta
  scale.NAME=FACTOR           multiply a function or a parameter
  transitions.STATE=RULE      tomorrow's value, such as "0.9 * next", or a table [[...], ...]
  available.ACTION=CONDITION  keep an action only where the condition holds; false removes it
  ends=EXPRESSION             the chance that nothing follows a period
  horizon=PERIODS             report shares after so many periods (default: the long run)
  draws=200                   sampling draws for the intervals; 0 for none
  out=FOLDER                  where the tables go (default: RUN_FOLDER/counterfactual)
""",
    "simulate": """\
Draw a panel from an estimated model.

settings:
  units=100
  periods=100
  seed=0
  out=FILE   a .csv, .tsv, .parquet, .dta or .xlsx file (default: RUN_FOLDER/simulated.csv)
""",
}
_GROUPS = {"counterfactual": ("parameters", "scale", "transitions", "available"), "simulate": ()}
_KEYS = {
    "counterfactual": ("ends", "horizon", "draws", "out"),
    "simulate": ("units", "periods", "seed", "out"),
}


def run_command(name: str, arguments: list[str]) -> None:
    require_choice("command", name, _HELP)
    parser = argparse.ArgumentParser(
        f"ddc-train {name}",
        description=_HELP[name],
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("run", metavar="RUN_FOLDER", help="a run's folder, or its result.npz")
    parser.add_argument("settings", metavar="key=value", nargs="*", default=[])
    parsed = parser.parse_args(arguments)
    settings = _settings(name, parsed.settings)
    run = Path(parsed.run).expanduser()
    if (run / "type_0").is_dir():
        raise InputError(f"{run} has latent types. Name one of them, such as {run / 'type_0'}.")
    default = "counterfactual" if name == "counterfactual" else "simulated.csv"
    out = Path(settings.pop("out", (run if run.is_dir() else run.parent) / default)).expanduser()
    (_counterfactual if name == "counterfactual" else _simulate)(run, out, settings)


def _settings(command: str, pairs: list[str]) -> dict[str, Any]:
    """Split each key once only, because names such as profit.size have dots of their own."""
    settings: dict[str, Any] = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        group, _, name = key.partition(".")
        require_choice("setting", group, _GROUPS[command] + _KEYS[command])
        if group in ("parameters", "scale"):  # a formula's coefficient may be named I(x == 0)
            name, equals, text = pair.partition(".")[2].rpartition("=")
        if not (equals and text) or bool(name) != (group in _GROUPS[command]):
            form = f"{group}.NAME" if group in _GROUPS[command] else group
            raise InputError(f"'{pair}' must have the form {form}=VALUE.")
        target = settings.setdefault(group, {}) if name else settings
        if (name or group) in target:
            raise InputError(f"{key} is given twice. Remove one.")
        target[name or group] = text if group == "out" else _value(text)
    return settings


def _value(text: str) -> Any:
    """Read numbers, true, false and lists. Expressions stay as typed, with their quotes."""
    from omegaconf import OmegaConf

    try:
        value = OmegaConf.to_container(OmegaConf.from_dotlist([f"value={text}"]))
    except Exception:  # OmegaConf and its YAML parser share no base error
        return text
    parsed = value["value"] if isinstance(value, dict) else None
    return parsed if isinstance(parsed, int | float | list) else text


def _counterfactual(run: Path, out: Path, settings: dict[str, Any]) -> None:
    from ddc_lightning.results.counterfactual import counterfactual
    from ddc_lightning.results.result import Result

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)  # they are printed under the table
        outcome = counterfactual(Result.load(run), progress=sys.stderr.isatty(), **settings)
    print(outcome)
    try:
        outcome.save(out)
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}. Set out=FOLDER.") from error
    print(f"The tables are in {out}.")


def _simulate(run: Path, out: Path, settings: dict[str, Any]) -> None:
    from ddc_lightning.data.files import write_table
    from ddc_lightning.results.counterfactual import simulate
    from ddc_lightning.results.result import Result

    panel = simulate(Result.load(run), **settings)
    write_table(panel, out)
    print(f"{len(panel):,} simulated rows are in {out}.")
