"""What is under way, on stderr: one line that is redrawn in a terminal, and a few in a log."""

import re
import shutil
import sys
from time import monotonic
from typing import Any

import lightning
from tqdm import tqdm

_REDRAW_SECONDS = 0.1
_LOG_SECONDS = 15.0
_BAR = "{desc}: {n}/{total} starts finished |{bar}| {elapsed}{postfix}"


def _line(text: str, **options: Any) -> tqdm:
    size = shutil.get_terminal_size()  # tqdm shows nothing in a terminal that reports no size
    return tqdm(desc=text, leave=False, ncols=size.columns - 1, nrows=size.lines, **options)


class Progress(lightning.Callback):
    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._line: tqdm | None = None
        self._logged: dict[str, float] = {}

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        stage, logged, total = module.stage, trainer.callback_metrics, len(module.numbers)
        finished = total - int(logged["running"])
        self.advance(stage.title, finished, total, stage.effort.steps, float(logged["loss"]))

    def teardown(self, *_: Any, **__: Any) -> None:
        self.close()

    def on_exception(self, *_: Any) -> None:
        self.close()

    def announce(self, task: str) -> None:
        if self._terminal:
            self.close()
            self._line = _line(task, bar_format="{desc}…")
        else:
            self._log(task)

    def advance(self, stage: str, finished: int, total: int, step: int, loss: float) -> None:
        state = f"step {step}, loss {loss:.6g}"
        if not self._terminal:
            self._log(f"{stage}: {finished}/{total} starts finished, {state}", kind=stage)
            return
        if self._line is None or self._line.desc != stage:
            self.close()
            self._line = _line(
                stage,
                total=total,
                initial=finished,
                postfix=state,
                bar_format=_BAR,
                mininterval=_REDRAW_SECONDS,
                miniters=0,
            )
        self._line.set_postfix_str(state, refresh=False)
        self._line.update(finished - self._line.n)

    def _log(self, text: str, kind: str | None = None) -> None:
        """Print lines that differ only in their numbers, such as rounds, now and then."""
        kind = re.sub(r"\d+", "", kind or text)
        if monotonic() >= self._logged.get(kind, 0):
            self._logged[kind] = monotonic() + _LOG_SECONDS
            print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line = None
