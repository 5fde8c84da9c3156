"""x, kept block by block: sparse or dense as each block needs, and on disk beyond a budget."""

import threading
from pathlib import Path

import numpy as np

from pcdm_ooc.machine.scratch import ScratchFile
from pcdm_ooc.matrices.pieces import NO_NONZEROS, Piece, count_nonzeros, nonzeros_of
from pcdm_ooc.storage.blocks import BlockReader


class BlockCoefficients:
    """Threads may use different blocks at once."""

    def __init__(
        self, firsts: list[int], spare_bytes: int, near: Path | None, reader: BlockReader
    ) -> None:
        """What is read back from disk counts among the reader's `scratch_bytes_read`."""
        self._firsts, self._spare_bytes, self._reader = firsts, spare_bytes, reader
        self._blocks: list[Piece | np.ndarray | None] = [NO_NONZEROS] * (len(firsts) - 1)
        """Its nonzeros, or all its values, or None for a block on disk."""
        self._lock = threading.Lock()
        self._file = ScratchFile(near, "the part of x beyond --memory")

    def occupied_blocks(self) -> list[int]:
        return [number for number, kept in enumerate(self._blocks) if kept is not NO_NONZEROS]

    def nonzeros_in(self, number: int) -> Piece:
        """Return a block's nonzeros, numbered from its start."""
        kept = self._blocks[number]
        if kept is None:
            kept = self.read(number, np.empty(self._firsts[number + 1] - self._firsts[number]))
        return kept if isinstance(kept, tuple) else nonzeros_of(kept)

    def read(self, number: int, out: np.ndarray) -> np.ndarray:
        kept = self._blocks[number]
        if kept is None:
            self._file.read(out.data, 8 * self._firsts[number])
            with self._lock:
                self._reader.scratch_bytes_read += out.nbytes
        elif isinstance(kept, tuple):
            out[:] = 0.0
            out[kept[0]] = kept[1]
        else:
            out[:] = kept
        return out

    def write(self, number: int, x: np.ndarray) -> None:
        kept, sparse_bytes = self._blocks[number], 16 * count_nonzeros(x)
        # Changing form costs an allocation, and leaves a hole in the heap: so not at every chance.
        if isinstance(kept, np.ndarray) and 8 * sparse_bytes > x.nbytes:
            kept[:] = x
            return
        size = sparse_bytes if 4 * sparse_bytes <= x.nbytes else x.nbytes
        with self._lock:
            self._spare_bytes += _bytes_of(kept)
            fits = size <= self._spare_bytes
            self._spare_bytes -= size * fits
        if fits:
            self._blocks[number] = nonzeros_of(x) if size < x.nbytes else x.copy()
            return
        self._file.write(x.data, 8 * self._firsts[number])
        self._blocks[number] = None


def _bytes_of(kept: Piece | np.ndarray | None) -> int:
    if kept is None:
        return 0
    return 16 * len(kept[0]) if isinstance(kept, tuple) else kept.nbytes
