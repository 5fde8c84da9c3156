"""A .pgen file, read by PLINK's own library. Its first allele is ALT, as in a .bed from PLINK 2."""

import contextlib
import os
import struct
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.plink.bed import COPIES
from pcdm_ooc.formats.plink.listings import listings_of
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.streams import naming_faults
from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.machine.threads import spans

_HEADER = struct.Struct("<2sBIIB")
_ONLY_CALLS, _VARIED = 0x02, 0x10  # of the storage modes
_LONG_TYPES = range(4, 8)  # in the header's last byte: only these records can hold dosages
_CALLS_AT_ONCE = 1 << 21


@kernel
def _fill_lines(calls: np.ndarray, out: np.ndarray) -> None:
    """Turn 0, 1 or 2 copies, or -9 for no call, into the codes of a .bed."""
    for i in range(len(out)):
        own, line = calls[i], out[i]
        for k in range(unsigned(len(line))):
            line[k] = 0
        for k in range(unsigned(len(own))):
            code = 0b01_00_10_11 >> 2 * (own[k] & 3) & 3
            line[k >> unsigned(2)] |= code << 2 * np.int64(k & unsigned(3))


class PgenFile:
    """It has the methods of a `BedFile`."""

    def __init__(
        self, request: Request, path: Path, content: Path, people: int, alleles: list[str]
    ) -> None:
        try:
            import pgenlib
        except ImportError:
            raise InputError(
                f"{path} is a PLINK 2 .pgen file, which needs pgenlib: `pip install pgenlib`, or "
                "install this package with its extra [pgen]"
            ) from None
        self._path, self._people, self._lock = path, people, threading.Lock()
        with naming_faults(path), open(content, "rb") as file:
            if len(header := file.read(_HEADER.size)) < _HEADER.size:
                raise InputError(f"{path} is cut short")
        _, mode, *counts, control = _HEADER.unpack(header)
        found = len(alleles), people
        for name, listing, theirs, ours in zip(
            ("variants", "people"), listings_of(path), counts, found, strict=True
        ):
            if ours != theirs:
                raise InputError(f"{listing} lists {ours:,} {name}, but {path} has {theirs:,}")
        is_plain = mode == _ONLY_CALLS or (mode >= _VARIED and control & 15 not in _LONG_TYPES)
        self._may_have_dosages = not is_plain
        offsets = np.cumsum([0, *(2 + pair.count(",") for pair in alleles)], dtype=np.uintp)
        with self._in_use():
            self._reader = pgenlib.PgenReader(
                os.fsencode(content),
                allele_idx_offsets=offsets if offsets[-1] > 2 * len(alleles) else None,
            )
        request.stack.callback(self._reader.close)

    @contextlib.contextmanager
    def _in_use(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except RuntimeError as error:
            cause = error.args[0].decode() if isinstance(error.args[0], bytes) else str(error)
            raise InputError(
                f"{self._path} is damaged or cut short, or does not go with its list of variants: "
                + " ".join(cause.split())
            ) from None

    def _calls(self, places: np.ndarray) -> np.ndarray:
        calls = np.empty((len(places), self._people), np.int8)
        with self._in_use():
            self._reader.read_list(places.astype(np.uint32), calls)
        return calls

    def _parts(self, count: int) -> list[slice]:
        return spans(count, _CALLS_AT_ONCE // self._people + 1)

    def has_dosages(self, places: np.ndarray) -> bool:
        for span in self._parts(len(places) * self._may_have_dosages):
            dosages = np.empty((span.stop - span.start, self._people), np.float32)
            self.read_dosages(places[span], dosages)
            if not np.isin(dosages[~np.isnan(dosages)], COPIES).all():
                return True
        return False

    def read_lines(self, places: np.ndarray, out: np.ndarray) -> None:
        for span in self._parts(len(places)):
            _fill_lines(self._calls(places[span]), out[span])

    def read_dosages(self, places: np.ndarray, out: np.ndarray) -> None:
        with self._in_use():
            self._reader.read_dosages_list(places.astype(np.uint32), out)
        out[out < 0] = np.nan
