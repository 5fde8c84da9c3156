"""A file's CRC-32, put together from pieces that any thread sees in any order."""

import numpy as np
from zlib_ng import zlib_ng


class Checksum:
    def __init__(self) -> None:
        self._pieces: dict[int, tuple[int, int]] = {}

    def add(self, offset: int, content: bytes | np.ndarray) -> None:
        if size := memoryview(content).nbytes:  # type: ignore[arg-type]
            self._pieces[offset] = size, zlib_ng.crc32(content)  # type: ignore[arg-type]

    def text(self) -> str:
        """The checksum of all the pieces, which must leave no hole."""
        covered = total = 0
        for offset, (size, crc) in sorted(self._pieces.items()):
            assert offset == covered, "a piece of the file was skipped"
            covered, total = covered + size, zlib_ng.crc32_combine(total, crc, size)
        return f"crc32:{total:08x}"


def checksum_of(content: bytes | np.ndarray) -> str:
    checksum = Checksum()
    checksum.add(0, content)
    return checksum.text()
