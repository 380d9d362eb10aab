"""A disk cache keyed by content, which parallel runs may share."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from filelock import FileLock

from ddc_lightning import __version__
from ddc_lightning.errors import InputError
from ddc_lightning.storage.archive import Tree, fingerprint, load_archive, save_archive


class Cache:
    """Entries live in `directory`. With `None`, nothing is kept.

    Keys include the release, so a corrected first stage is never hidden by an older entry.
    """

    def __init__(self, directory: str | os.PathLike[str] | None) -> None:
        self.directory = None if directory is None else Path(directory).expanduser()

    def get_or_build(self, kind: str, key: Any, build: Callable[[], Tree]) -> tuple[Tree, bool]:
        """Return the entry for the content of `key`, and whether it was already there."""
        if self.directory is None:
            return build(), False
        path = self.directory / f"{kind}-{fingerprint([__version__, key])}.npz"
        lock = FileLock(path.with_suffix(".lock"))
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            lock.acquire()  # a second run waits here, then reads what the first has built
        except OSError as error:
            raise InputError(
                f"The cache folder {self.directory} cannot be used: {error.strerror}. "
                "Set cache_dir to a folder that you can write to, or to null."
            ) from error
        try:
            try:
                return load_archive(path, kind), True
            except InputError:  # absent, or damaged: the zip checksums cover every array
                entry = build()
            try:
                save_archive(path, kind, entry)
            except OSError as error:
                warnings.warn(f"{path} was not cached: {error.strerror}.", stacklevel=2)
            return entry, False
        finally:
            lock.release()
