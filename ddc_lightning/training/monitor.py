"""Shows a run as it goes, and writes its folder at the end."""

import os
from pathlib import Path
from typing import Any, Self

from ddc_lightning.results.record import to_json
from ddc_lightning.results.result import RESULT_FILE, Result
from ddc_lightning.results.tables import write_csv
from ddc_lightning.storage.atomic import write_text
from ddc_lightning.training.subject import Subject


class Monitor:
    def __init__(
        self,
        subject: Subject,
        folder: str | os.PathLike[str] | None,
        progress: bool,
        config: dict[str, Any],
    ) -> None:
        self.folder = None if folder is None else Path(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        pass

    def trainer_options(self, stage: str) -> dict[str, Any]:
        return {}

    def announce(self, task: str) -> None:
        pass

    def finish(self, result: Result) -> None:
        if self.folder is not None:
            result.save(self.folder / RESULT_FILE)
            for name, table in result.functions.items():
                write_csv(table, self.folder / f"{name}.csv")
            write_text(self.folder / "results.json", to_json(result))
