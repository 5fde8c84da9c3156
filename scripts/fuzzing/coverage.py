"""Which steps from line to line the parsers take. An input that takes a new one is kept."""

import contextlib
import sys
import zlib
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any

_WATCHED = (
    *("pcdm_ooc/formats/", "pcdm_ooc/options/", "pcdm_ooc/quantities.py"),
    *("pcdm_ooc/theory/notation.py", "pcdm_ooc/storage/manifest.py"),
    *("pcdm_ooc/storage/array_file.py", "pcdm_ooc/storage/layouts.py"),
)


class Coverage:
    def __init__(self) -> None:
        self._known: set[int] = set()
        self._taken: set[int] = set()
        self._files: dict[str, int] = {}

    def _number_of(self, code: CodeType) -> int:
        """The same in every checkout, or 0 for a file that is not watched."""
        name = "".join(code.co_filename.rpartition("pcdm_ooc/")[1:])
        return zlib.crc32(name.encode()) << 32 if name.startswith(_WATCHED) else 0

    def _on_call(self, frame: FrameType, _: str, __: Any) -> Callable[..., Any] | None:
        if (file := self._files.get(name := frame.f_code.co_filename)) is None:
            file = self._files[name] = self._number_of(frame.f_code)
        if not file:
            return None
        last, add = 0, self._taken.add

        def on_line(frame: FrameType, _: str, __: Any) -> Callable[..., Any]:
            nonlocal last
            add(file | last << 16 | (last := frame.f_lineno or 0))
            return on_line

        return on_line

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        sys.settrace(self._on_call)
        try:
            yield
        finally:
            sys.settrace(None)

    def take_new(self) -> frozenset[int]:
        new = frozenset(self._taken - self._known)
        self._known |= new
        self._taken.clear()
        return new
