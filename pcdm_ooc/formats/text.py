"""Text files however they were saved: compressed or not, in any Unicode, with any line ending."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pcdm_ooc.errors import InputError
from pcdm_ooc.quantities import format_size

LONGEST_LINE = 64 << 20
_BYTES_A_READ = 1 << 21
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_ENCODINGS = {  # UTF-32's mark starts as UTF-16's does
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Lines(NamedTuple):
    text: bytes
    """Whole lines, each ending in a line feed. ASCII stands for itself."""
    first_number: int
    fraction_read: float

    def number_at(self, place: int) -> int:
        return self.first_number + self.text.count(b"\n", 0, place)


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _ENCODINGS.items():
        if start.startswith(mark):
            return encoding
    for encoding, zeros, others in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if set(start[zeros:8:2]) == {0} and 0 not in start[others:8:2]:
            return encoding
    return None


def _decoded(stream: io.BufferedIOBase) -> Iterator[bytes]:
    content = stream.read(_BYTES_A_READ)
    encoding = _wide_encoding(content)
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    content = content.removeprefix(codecs.BOM_UTF8)
    while content:
        yield decoder.decode(content).encode() if decoder else content
        content = stream.read(_BYTES_A_READ)
    if decoder:
        decoder.decode(b"", final=True)


def read_lines(path: Path) -> Iterator[Lines]:
    number, rest, after_return = 1, b"", False
    try:
        with open(path, "rb") as raw, contextlib.ExitStack() as stack:
            size, stream = os.fstat(raw.fileno()).st_size, raw
            for magic, decompressor in _DECOMPRESSORS.items():
                if raw.peek(8).startswith(magic):
                    stream = stack.enter_context(decompressor(raw))
            for content in _decoded(stream):
                if b"\0" in content:
                    raise InputError(f"{path} is not a text file, or is damaged: it has NUL bytes")
                content = content.removeprefix(b"\n") if after_return else content
                after_return = content.endswith(b"\r")
                if b"\r" in content:
                    content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                if len(rest) + max(content.find(b"\n"), 0) > LONGEST_LINE:
                    limit = format_size(LONGEST_LINE)
                    raise InputError(f"{path}, line {number}: longer than the limit of {limit}")
                whole, ending, partial = content.rpartition(b"\n")
                if ending:
                    text, rest = rest + whole + ending, b""
                    yield Lines(text, number, raw.tell() / size if size and raw.seekable() else 0.0)
                    number += text.count(b"\n")
                rest += partial
    except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"it is cut short or damaged ({error})"
        raise InputError(f"{path} cannot be read: {cause}") from None
    if rest:
        yield Lines(rest + b"\n", number, 1.0)
