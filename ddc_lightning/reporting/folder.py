"""A run folder. Work goes into a subfolder, and replaces earlier results only once it is whole."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any

import yaml
from filelock import FileLock, Timeout

from ddc_lightning.errors import InputError
from ddc_lightning.storage.atomic import write_text

RECORD_FILE = "results.json"
CONFIG_FILE = "run_config.yaml"
WORK_FOLDER = "unfinished_run"
_MOVING_FILE = ".publishing"
_ALWAYS_WRITTEN = (RECORD_FILE, CONFIG_FILE, "result.npz", "parameters.csv", "report.html")


@dataclass(frozen=True)
class RunFolder:
    """Attributes:
    strict: refuse saved stages of other data or settings, where the default is to drop them.
    shard: (k, n), to train only every n-th start of the opening stage, from the k-th.
    began: when the run began, by `perf_counter`.
    """

    path: Path
    strict: bool = False
    shard: tuple[int, int] | None = None
    began: float = field(default_factory=perf_counter)

    @classmethod
    def of(cls, folder: str | os.PathLike[str]) -> "RunFolder":
        return folder if isinstance(folder, cls) else cls(Path(folder).expanduser())

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def work(self) -> Path:
        return self.path / WORK_FOLDER

    @property
    def stages(self) -> Path:
        """Where the work holds what serves only to resume."""
        return self.work / "stages"

    @property
    def resume_point(self) -> Path:
        return self.stages / "last.ckpt"

    @property
    def identity_file(self) -> Path:
        return self.stages / "identity"

    def stage_file(self, number: int) -> Path:
        return self.stages / f"{number}.npz"

    @property
    def failure_file(self) -> Path:
        return self.work / "error.txt"

    @property
    def failure(self) -> str:
        """Why the latest attempt failed, if it did."""
        return self.failure_file.read_text("utf-8").strip() if self.failure_file.exists() else ""

    def fail(self, reason: str) -> None:
        write_text(self.failure_file, reason + "\n")

    @property
    def has_config(self) -> bool:
        return any((place / CONFIG_FILE).exists() for place in (self.work, self.path))

    @property
    def finished(self) -> bool:
        return (self.path / RECORD_FILE).exists() and not (self.work / CONFIG_FILE).exists()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out. The same thread may enter again."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path.resolve() / ".lock", timeout=0, is_singleton=True)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another run is using {self.path}. Wait for it, or choose another folder."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def begin(self, config: dict[str, Any]) -> None:
        """Drop any unfinished work, and record the settings of a new run."""
        with self.locked():
            shutil.rmtree(self.work, ignore_errors=True)
            self.save_config(config)

    def save_config(self, config: dict[str, Any]) -> None:
        write_text(self.work / CONFIG_FILE, config_text(config))

    def config(self) -> dict[str, Any]:
        """Return the settings of the latest run, finished or not."""
        path = self.work / CONFIG_FILE
        path = path if path.exists() else self.path / CONFIG_FILE
        try:
            config = yaml.safe_load(path.read_text("utf-8"))
        except (UnicodeError, yaml.YAMLError):
            config = None
        if not isinstance(config, dict):
            raise InputError(f"{path} is damaged. Start the run again.")
        return config

    def record(self) -> dict[str, Any]:
        """Return the content of results.json: nothing if it is absent or is not ours."""
        try:
            record = json.loads((self.path / RECORD_FILE).read_bytes())
        except (FileNotFoundError, ValueError):
            return {}
        return record if isinstance(record, dict) else {}

    def outputs(self) -> list[str]:
        """List the files of the work that `publish` will move."""
        return sorted(
            path.relative_to(self.work).as_posix()
            for path in self.work.rglob("*")
            if path.is_file()
            and self.stages not in path.parents
            and path not in (self.work / RECORD_FILE, self.failure_file)
            and not path.name.startswith(".")
        )

    def _own_files(self) -> list[str]:
        """List what earlier runs wrote here, including one that was killed as it published."""
        record, moving = self.record(), self.path / _MOVING_FILE
        names = [RECORD_FILE, *record.get("files", [])] if "format_version" in record else []
        return names + (moving.read_text("utf-8").splitlines() if moving.exists() else [])

    def require_free(self, names: Iterable[str] = _ALWAYS_WRITTEN) -> None:
        """Refuse to write over a file that no run wrote."""
        own = self._own_files()
        for name in names:
            if name not in own and (self.path / name).exists() and ".tfevents." not in name:
                raise InputError(
                    f"{self.path / name} was not written by a run, and this run has a file of that "
                    "name. Move it away and resume the run, or choose another folder."
                )

    def publish(self, record: str) -> None:
        """Replace the earlier results by the work. Nothing needs disk space once they are gone."""
        write_text(self.work / RECORD_FILE, record)
        names, earlier_names = [*self.outputs(), RECORD_FILE], self._own_files()
        self.require_free(names)
        write_text(self.path / _MOVING_FILE, "\n".join([*earlier_names, *names]))
        for name in names:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        for earlier in (self.path / name for name in earlier_names):
            if self.path.resolve() in earlier.resolve().parents:
                earlier.unlink(missing_ok=True)
        for name in names:
            os.replace(self.work / name, self.path / name)
        shutil.rmtree(self.work)
        (self.path / _MOVING_FILE).unlink()


def config_text(config: dict[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def runs_under(path: Path) -> list[RunFolder]:
    """Return the run folders inside `path`, with job numbers in order."""
    places = {found.parent for found in path.rglob(CONFIG_FILE)}
    folders = {place.parent if place.name == WORK_FOLDER else place for place in places} - {path}
    return [RunFolder(one) for one in sorted(folders, key=lambda p: (len(str(p)), p))]
