"""All that a command prints, on the root rank: the summary to standard output, the rest to standard error."""

import json
import logging
import shutil
import sys
import threading
import warnings
from collections.abc import Mapping
from typing import Any, Self

from mpidict.network.ranks import Ranks


class Console(logging.Handler):
    """Inside a `with` block it also shows what the tasks log, and Python's warnings, which it keeps in `warnings`."""

    def __init__(self, world: Ranks, quiet: bool, as_json: bool) -> None:
        super().__init__()
        self._world, self._quiet, self._as_json = world, quiet, as_json
        self._catcher = warnings.catch_warnings()
        self.warnings: list[str] = []
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._catcher.__enter__()
        warnings.showwarning = lambda message, *_, **__: self.warn(str(message))
        logger = logging.getLogger("mpidict")
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._close_bar()
        self._catcher.__exit__(None, None, None)
        logging.getLogger("mpidict").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())

    def say(self, text: str) -> None:
        if not self._quiet:
            self._print(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self._print(f"mpidict: warning: {text}")

    def collect_warnings(self) -> list[str]:
        """Collective: show what only other ranks were warned of. The root gets the whole list."""
        for theirs in self._world.gather(list(self.warnings)):
            for text in theirs:
                self.warn(text)
        return self.warnings

    def progress(self, activity: str, fraction: float) -> None:
        """One line, redrawn on a terminal. A log gets a line every tenth of the way, or every half minute."""
        if self._quiet or not self._world.is_root:
            return
        if self._bar is None:
            self._bar = _start_bar(activity, fraction)
            return
        new_tenth = int(10 * fraction) > int(10 * self._bar.n)
        self._bar.desc = activity
        if not self._bar.update(fraction - self._bar.n) and new_tenth:
            self._bar.refresh()

    def summary(self, summary: Mapping[str, Any]) -> None:
        """As JSON, or as a table of the entries that fit on a line."""
        self._close_bar()
        if not self._world.is_root:
            return
        if self._as_json:
            print(json.dumps(summary, indent=2))
        elif not self._quiet:
            lines = {name: _brief(value) for name, value in summary.items() if name != "warnings"}
            width = max(map(len, lines))
            print("\n".join(f"{name:<{width}}  {text}" for name, text in lines.items() if text))

    def _print(self, text: str) -> None:
        if self._world.is_root:
            if self._bar is not None:
                self._bar.clear()
            print(text, file=sys.stderr, flush=True)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()


class _Log:
    """Standard error as a batch job's log, in which each state of the bar is a line of its own."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip("\r").rstrip(), file=sys.stderr, flush=True)


def _start_bar(activity: str, fraction: float) -> Any:
    """A bar that times the job from the end of its first step, which pays for reading and compiling."""
    from tqdm import tqdm

    tqdm.monitor_interval = 0
    tqdm.set_lock(threading.RLock())  # tqdm's own lock is a semaphore, which needs /dev/shm
    live = sys.stderr.isatty()
    layout = "{percentage:3.0f}%" + " |{bar:10}|" * live + "  {desc}"
    bar = tqdm(
        desc=activity, total=1, initial=fraction, file=sys.stderr if live else _Log(), leave=False,
        mininterval=0.2 if live else 30, miniters=0, smoothing=0, bar_format=layout, position=0,
        nrows=2, ncols=shutil.get_terminal_size().columns - 1 if live else None,
    )  # fmt: skip
    bar.bar_format += ", {remaining} remaining"
    return bar


def _brief(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1000 else f"{value:.0f}"
    if isinstance(value, list) and not any(isinstance(item, dict | list) for item in value):
        return ", ".join([_brief(item) or "-" for item in value[:12]] + ["…"] * (len(value) > 12))
    return "" if value is None or isinstance(value, dict | list) else str(value)
