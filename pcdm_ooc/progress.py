"""Progress on standard error: a bar on a terminal, a plain line now and then in a log file."""

import contextlib
import math
import os
import sys
import time
from contextvars import ContextVar
from typing import Any, Self

_SECONDS_BETWEEN_LINES = 10.0
_SECONDS_BETWEEN_BARS = 0.2
_SECONDS_BETWEEN_WARNINGS = 600.0
_COMPILING = "pcdm: compiling for this kind of work. That takes some seconds, and is done only once"

_shown: ContextVar["Progress | None"] = ContextVar("shown", default=None)
"""This thread's innermost progress that is not quiet."""


def tell(message: str) -> None:
    """Write one line to standard error. A closed or broken stream never stops the work."""
    if sys.stderr is not None:
        try:
            print(message, file=sys.stderr, flush=True)
        except (OSError, ValueError):
            # Python would fail on the same stream again as it exits, and change the exit code.
            with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), sys.stderr.fileno())


def announce_compiling() -> None:
    """Explain the wait, unless all of this thread's work is quiet."""
    if progress := _shown.get():
        progress.say_once(_COMPILING)


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


class Progress:
    def __init__(self, label: str, *, quiet: bool) -> None:
        self._label = label
        self._quiet = quiet
        self._terminal = _on_terminal()
        self._bar: Any = None
        self._warned_at: dict[str, float] = {}
        self._said: set[str] = set()
        self._shown_at = time.monotonic()

    def __enter__(self) -> Self:
        self._outer = _shown.get()
        _shown.set(self._outer if self._quiet else self)
        return self

    def __exit__(self, *_: object) -> None:
        _shown.set(self._outer)
        self._close_bar()

    def say(self, message: str) -> None:
        if not self._quiet:
            self.warn(message)

    def say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self.say(message)

    def warn(self, message: str) -> None:
        self._close_bar()
        tell(message)

    def warn_now_and_then(self, message: str) -> None:
        """For a fault that may recur many times a second."""
        if time.monotonic() - self._warned_at.get(message, -math.inf) >= _SECONDS_BETWEEN_WARNINGS:
            self._warned_at[message] = time.monotonic()
            self.warn(message)

    @property
    def is_due(self) -> bool:
        """Whether `show` would show anything now."""
        pause = _SECONDS_BETWEEN_BARS if self._terminal else _SECONDS_BETWEEN_LINES
        return not self._quiet and time.monotonic() - self._shown_at >= pause

    def show(self, fraction: float, detail: str = "") -> None:
        if not self.is_due:
            return
        self._shown_at = time.monotonic()
        if not self._terminal:
            tell(f"{self._label}: {fraction:4.0%}  {detail}".rstrip())
            return
        with contextlib.suppress(OSError, ValueError):
            if self._bar is None:
                from tqdm import tqdm  # slow to import, and short jobs never need it

                layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
                self._bar = tqdm(total=1.0, desc=self._label, bar_format=layout, leave=False)
            self._bar.n = min(fraction, 1.0)
            self._bar.set_postfix_str(detail)

    def _close_bar(self) -> None:
        if self._bar is not None:
            with contextlib.suppress(OSError, ValueError):
                self._bar.close()
            self._bar = None
