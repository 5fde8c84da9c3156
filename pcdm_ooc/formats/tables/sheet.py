"""What each kind of table file gives: the names of its columns, and its rows in batches."""

import enum
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from pcdm_ooc.formats.tables.decimals import Decimals
from pcdm_ooc.formats.tables.missing import MissingWords
from pcdm_ooc.storage.cells import Cells

NUMBERS, WORDS, VECTORS, UNKNOWN = "numbers", "words", "vectors", "nothing"
SAMPLE_ROWS = 200


class EmptyRows(enum.Enum):
    """Which of the rows of text whose cells are all empty are data, and not just spacing."""

    NONE = enum.auto()
    INNER = enum.auto()
    """Those that a row with values follows."""
    ALL = enum.auto()


class Words(NamedTuple):
    """A column of a batch, as places in a list."""

    codes: np.ndarray
    words: Sequence[str]
    """Stripped. Any may come twice, or be in no row."""
    counts: np.ndarray
    missing: MissingWords
    as_text: Sequence[str] | None = None
    """The words as a CSV file would have them, where their type prints them otherwise."""

    @classmethod
    def of(cls, cells: Sequence[str], missing: MissingWords) -> Self:
        places: dict[str, int] = {}
        codes = np.array([places.setdefault(cell, len(places)) for cell in cells], np.int32)
        return cls(codes, [word.strip() for word in places], np.bincount(codes), missing)

    def in_use(self) -> Self:
        """Without the words that no row has."""
        if len(used := np.flatnonzero(self.counts)) == len(self.words):
            return self
        codes = (np.cumsum(self.counts > 0, dtype=np.int32) - 1)[self.codes]
        words = [self.words[place] for place in used.tolist()]
        as_text = self.as_text and [self.as_text[place] for place in used.tolist()]
        return self._replace(codes=codes, words=words, counts=self.counts[used], as_text=as_text)

    def first_row(self, place: int) -> int:
        return int((self.codes == place).argmax())

    def rows_where(self, test: Callable[[str], bool]) -> np.ndarray:
        """Return whether each row's word passes the test."""
        return np.array(list(map(test, self.words)), bool)[self.codes]


class RowBatch(Protocol):
    """Some consecutive rows. Several threads may each ask for other columns."""

    count: int
    decimals: Decimals

    def where(self, row: int, column: int) -> str:
        """A cell's place, for a message."""

    def holds_numbers(self, column: int) -> bool:
        """Whether they are stored as numbers, none of them a whole one too long for float64."""

    def numbers(self, columns: list[int], advice: str | None) -> np.ndarray:
        """A line for each column. A missing value is NaN, or is refused with any `advice`."""

    def words(self, column: int) -> Words: ...

    def cells(self, column: int) -> Any:
        """Return an Arrow array of the cells as the file has them: typed, or else as text."""

    def words_in(self, row: int) -> list[str]:
        """Return at least the words of one row, which should be among the last."""

    def vectors(self, column: int, length: int) -> tuple[Cells, np.ndarray]:
        """Their items, and whether each row lacks a vector."""

    def take(self, rows: np.ndarray) -> "RowBatch": ...


class Sheet(Protocol):
    path: Path
    format: str
    names: list[str]
    """Numbers from 1, unless it `has_names`."""
    has_names: bool
    used: list[int]
    """The columns that have a name or a value."""
    index: list[int]
    """Those that the file itself marks as the names of its rows."""
    kinds: list[str]
    """NUMBERS, WORDS, VECTORS, UNKNOWN, or the name of some other type."""
    is_typed: bool
    """Whether the file states the kinds. If not, they are guessed from the sample."""
    sample: list[Sequence[str]]
    """Each column's first cells, as text."""
    fraction_read: float
    decimals: Decimals

    def require_values(self, columns: list[int]) -> None:
        """Refuse the file if any of these columns has formulas that were never calculated."""

    def vector_length(self, column: int) -> int: ...

    def batches(
        self, wanted: list[int], as_numbers: Callable[[], list[int]], empty_rows: EmptyRows
    ) -> Iterator[RowBatch]:
        """With those columns, some of which will not be asked for as words."""
