"""The command line: the only part of the package that knows Hydra."""

from ddc_lightning.cli.entry import main

__all__ = ["main"]
