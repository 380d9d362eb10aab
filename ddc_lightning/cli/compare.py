"""The command `compare`, which sets finished runs side by side."""

import argparse
import csv
from pathlib import Path

from ddc_lightning.errors import InputError, require_choice

_HELP = """\
Set finished runs side by side, with likelihood-ratio tests where one is nested in another.

settings:
  out=FILE         also write the table to a .tex, .csv, .md or .txt file
  'labels=[A,B]'   the columns' headings (default: the folders' names)
"""


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "ddc-train compare",
        usage="%(prog)s RUN_FOLDER [RUN_FOLDER ...] [key=value ...]",
        description=_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("words", metavar="RUN_FOLDER", nargs="+", help="or a run's result.npz")
    runs, settings = [], {}
    for word in parser.parse_args(arguments).words:
        key, equals, text = word.partition("=")
        if equals and key.isidentifier() and not Path(word).exists():
            require_choice("setting", key, ("out", "labels"))
            settings[key] = text
        else:
            runs.append(word)
    if not runs:
        raise InputError("Name the run folders to compare, as in: compare outputs/a outputs/b.")

    from ddc_lightning.results.comparison import compare  # imports torch

    comparison = compare(runs, _labels(settings["labels"]) if "labels" in settings else None)
    print(comparison)
    if "out" in settings:
        out = Path(settings["out"]).expanduser()
        try:
            comparison.save(out)
        except OSError as error:
            raise InputError(f"{out} cannot be written: {error.strerror}. Set out=FILE.") from error
        print(f"\nThe table is in {out}.")


def _labels(text: str) -> list[str]:
    """Split at commas outside quotes. YAML would misread a label such as `a & 5%`."""
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    quote = "'" if inner.lstrip().startswith("'") or inner.rstrip().endswith("'") else '"'
    return [x.strip() for x in next(csv.reader([inner], quotechar=quote, skipinitialspace=True))]
