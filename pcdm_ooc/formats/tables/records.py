"""The lines of a text table, split into cells."""

import csv
from collections import deque
from collections.abc import Callable, Iterator

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.tables.sheet import SAMPLE_ROWS, Batch
from pcdm_ooc.formats.tables.text_layout import BLANKS, Record, find_separator, reader
from pcdm_ooc.formats.text import Lines, decode

_SAMPLE_CHARACTERS = 1 << 20


def sample_of(items: Iterator, size_of: Callable) -> list:
    """Some first items. Blank ones, of size 0, do not count."""
    sample, count, size = [], 0, 0
    for item in items:
        sample.append(item)
        own = size_of(item)
        count, size = count + (own > 0), size + own + 1
        if count == SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and not 0 < count < 5):
            break
    return sample


class Records:
    """Blank ones too. Iterate over it once."""

    def __init__(self, request: Request, text: Iterator[Lines]) -> None:
        self._path, self._text, self._pending = request.path, text, deque[str]()
        sample = sample_of(self._lines(), lambda line: len(line.strip()))
        self._pending.extendleft(reversed(sample))
        self.separator = find_separator(sample, request.is_for_targets)
        self.read_whole: Callable[[Lines], Batch | None] | None = None
        """Once set, it is offered each piece of text that starts between two records."""

    def _add(self, lines: Lines) -> None:
        self._pending.extend(decode(line) + "\n" for line in lines.text.split(b"\n")[:-1])

    def _lines(self) -> Iterator[str]:
        while True:
            while self._pending:
                yield self._pending.popleft()
            if (lines := next(self._text, None)) is None:
                return
            self._add(lines)

    def __iter__(self) -> Iterator[Record | Batch]:
        lines, last, passed = self._lines(), 0, 0
        rows = reader(map(str.strip, lines) if self.separator == BLANKS else lines, self.separator)
        try:
            for cells in rows:
                yield (last := rows.line_num + passed), cells
                while self.read_whole and not self._pending and (piece := next(self._text, None)):
                    if batch := self.read_whole(piece):
                        last, passed = last + batch.count, passed + batch.count
                        yield batch
                    else:
                        self._add(piece)
        except csv.Error as error:
            cause = f"its quotes or its length are not those of a table ({error})"
            raise InputError(f"{self._path}, line {last + 1}: {cause}") from None
