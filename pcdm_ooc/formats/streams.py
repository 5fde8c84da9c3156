"""A file's or a pipe's bytes, uncompressed, with a look at how they start."""

import bz2
import contextlib
import io
import lzma
import os
import re
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, Self

from zlib_ng import gzip_ng, zlib_ng

from pcdm_ooc.errors import InputError
from pcdm_ooc.quantities import format_size

STANDARD_INPUT = "-"
_BYTES_A_READ = 1 << 21
_HEAD_BYTES = (1 << 20) + 8  # enough for HDF5's signature behind a large user block
_PACKED_BYTES_A_READ = 1 << 16
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip_ng.open,
    b"BZh": lambda packed: _Unpacked(packed, bz2.BZ2Decompressor),
    b"\xfd7zXZ\0": lambda packed: _Unpacked(packed, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ)),
}
_ZSTANDARD = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # or a frame to skip
_FAULTS: tuple[Any, ...] = (
    *(OSError, EOFError, zlib_ng.error, zlib.error, lzma.LZMAError),
    *(zipfile.BadZipFile, tarfile.TarError),
)
_MOST_EXPANSION, _ANY_EXPANSION = 500, 128 << 20  # real tables of zeros reach about 300


def is_pipe(path: Path) -> bool:
    """Return True if what the path gives can be read only once."""
    return str(path) == STANDARD_INPUT or (path.exists() and not (path.is_file() or path.is_dir()))


def require_plausible(path: Path, packed: int, unpacked: int) -> None:
    """Refuse what a small file would expand to, if that could fill the disk for nothing."""
    if unpacked > max(_MOST_EXPANSION * packed, _ANY_EXPANSION):
        raise InputError(
            f"{path} expands from {format_size(packed)} to at least {format_size(unpacked)}, which "
            f"is over the limit of {_MOST_EXPANSION} times. If it really is data, unpack it first"
        )


@contextlib.contextmanager
def naming_faults(path: Path) -> Iterator[None]:
    try:
        yield
    except _FAULTS as error:
        cause = getattr(error, "strerror", None) or f"it is cut short or damaged ({error})"
        raise InputError(f"{path} cannot be read: {cause}") from None


class _Rewound:
    """A pipe, with the bytes that were already read put back."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head, self._rest, self.taken, self.closed = io.BytesIO(head), rest, 0, False

    def read(self, size: int) -> bytes:
        content = self._head.read(size)
        content += self._rest.read(size - len(content))
        self.taken += len(content)
        return content

    def close(self) -> None:
        pass

    def readinto(self, out: memoryview) -> int:
        content = self.read(len(out))
        out[: len(content)] = content
        return len(content)


class _Unpacked:
    """Every stream of a bzip2 or xz file, with any padding of zeros between them.

    `bz2.open` and `lzma.open` take a later stream that they cannot start for the file's end.
    """

    def __init__(self, packed: BinaryIO, new_decompressor: Callable[[], Any]) -> None:
        self._packed, self._new_decompressor = packed, new_decompressor
        self._decompressor = new_decompressor()

    def read(self, size: int) -> bytes:
        parts = []
        while size:
            packed = b""
            if self._decompressor.eof:
                packed = self._decompressor.unused_data.lstrip(b"\0")
                while not packed and (more := self._packed.read(_PACKED_BYTES_A_READ)):
                    packed = more.lstrip(b"\0")
                if not packed:
                    break
                self._decompressor = self._new_decompressor()
            elif self._decompressor.needs_input:
                packed = self._packed.read(_PACKED_BYTES_A_READ)
                if not packed:
                    raise EOFError("it ends within a compressed stream")
            parts.append(self._decompressor.decompress(packed, size))
            size -= len(parts[-1])
        return b"".join(parts)


def _zstandard(packed: _Rewound) -> Any:
    import pyarrow  # slow to import

    return pyarrow.CompressedInputStream(pyarrow.PythonFile(packed, mode="r"), "zstd")


class ByteStream:
    """Iterate over it once, for pieces of bytes."""

    def __init__(self, path: Path, raw: Any, size: int, is_own_file: bool) -> None:
        """`size` is 0 if it is not known."""
        self.path, self._size, self._is_plain_file = path, size, is_own_file and size > 0
        self.head = raw.read(_HEAD_BYTES)
        self._packed = self._content = _Rewound(self.head, raw)
        self.limits_expansion = bool(_ZSTANDARD.match(self.head))
        found = (opener for magic, opener in _DECOMPRESSORS.items() if self.head.startswith(magic))
        if decompressor := _zstandard if self.limits_expansion else next(found, None):
            content, self._is_plain_file = decompressor(self._content), False
            self.head = content.read(_HEAD_BYTES)
            self._content = _Rewound(self.head, content)

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: Path) -> Iterator[Self]:
        with contextlib.ExitStack() as stack:
            with naming_faults(path):
                source = os.dup(0) if str(path) == STANDARD_INPUT else path
                status = os.fstat((raw := stack.enter_context(open(source, "rb"))).fileno())
                size = status.st_size if stat.S_ISREG(status.st_mode) else 0
                stream = cls(path, raw, size, source is path)
            yield stream

    def __iter__(self) -> Iterator[bytes]:
        while True:
            with naming_faults(self.path):
                content = self._content.read(_BYTES_A_READ)
            if not content:
                return
            if self.limits_expansion:
                require_plausible(self.path, self._size or self._packed.taken, self._content.taken)
            yield content

    @property
    def fraction_read(self) -> float:
        return self._packed.taken / self._size if self._size else 0.0

    def as_file(self, spare: Path) -> Path:
        """For readers that must seek: the file itself, or else its content, copied to `spare`."""
        if self._is_plain_file:
            return self.path
        with open(spare, "wb") as copy:
            copy.writelines(self)
        return spare
