"""A file of a table, with any columns that its folders give, as in year=2024/city=Oslo."""

import dataclasses
from collections.abc import Callable, Iterator, Set
from typing import Any

import numpy as np

from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.streams import ByteStream
from pcdm_ooc.formats.tables.decimals import Decimals
from pcdm_ooc.formats.tables.missing import ONLY_EMPTY, USUAL
from pcdm_ooc.formats.tables.sheet import NUMBERS, WORDS, EmptyRows, RowBatch, Sheet, Words
from pcdm_ooc.formats.text import shown


@dataclasses.dataclass
class _WithConstants:
    batch: RowBatch
    sheet: "Partition"

    def __getattr__(self, name: str) -> Any:
        return getattr(self.batch, name)

    def where(self, row: int, column: int) -> str:
        if column not in self.sheet.constants:
            return self.batch.where(row, column)
        return f"{self.sheet.path}, the folder for {shown(self.sheet.names[column])}"

    def holds_numbers(self, column: int) -> bool:
        return column not in self.sheet.constants and self.batch.holds_numbers(column)

    def numbers(self, columns: list[int], advice: str | None) -> np.ndarray:
        constants, decimals = self.sheet.constants, self.sheet.folder_decimals
        in_file = [place for place, k in enumerate(columns) if k not in constants]
        if len(in_file) == len(columns):
            return self.batch.numbers(columns, advice)
        table = np.empty((len(columns), self.count))
        if in_file:
            table[in_file] = self.batch.numbers([columns[place] for place in in_file], advice)
        for place, k in enumerate(columns):
            if k in constants:
                cell: tuple[Any, Any] = [constants[k]], lambda _, k=k: self.where(0, k)
                table[place] = (
                    decimals.read_with_gaps(*cell)
                    if advice is None
                    else decimals.read(*cell, advice)
                )
        return table

    def words(self, column: int) -> Words:
        if column not in self.sheet.constants:
            return self.batch.words(column)
        codes, words = np.zeros(self.count, np.int32), [self.sheet.constants[column]]
        return Words(codes, words, np.array([self.count]), ONLY_EMPTY)

    def cells(self, column: int) -> Any:
        import pyarrow as pa  # slow to import

        constant = self.sheet.constants.get(column)
        return self.batch.cells(column) if constant is None else pa.repeat(constant, self.count)

    def take(self, rows: np.ndarray) -> Any:
        return _WithConstants(self.batch.take(rows), self.sheet)


class Partition:
    """It is the sheet in all else."""

    def __init__(
        self,
        request: Request,
        sheet: Sheet,
        stream: ByteStream,
        keys: dict[str, str] | None = None,
        numeric: Set[str] = frozenset(),
        overall: Callable[[float], float] = float,
    ) -> None:
        """`numeric` are the keys that are numbers in every part. `overall` turns this part's
        progress into that of all."""
        self._sheet, self._stream, self._overall, keys = sheet, stream, overall, keys or {}
        self.folder_decimals = Decimals(dataclasses.replace(request, decimal="point"), ",", USUAL)
        keys = {key: value for key, value in keys.items() if key not in sheet.names}
        self.constants = dict(enumerate(keys.values(), len(sheet.names)))
        self.names, self.used = [*sheet.names, *keys], [*sheet.used, *self.constants]
        self.kinds = [*sheet.kinds, *(NUMBERS if key in numeric else WORDS for key in keys)]
        self.sample = [*sheet.sample, *([value] * len(sheet.sample[0]) for value in keys.values())]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sheet, name)

    @property
    def fraction_read(self) -> float:
        """Of all the parts."""
        return self._overall(self._sheet.fraction_read or self._stream.fraction_read)

    def batches(
        self, wanted: list[int], as_numbers: Callable[[], list[int]], empty_rows: EmptyRows
    ) -> Iterator[Any]:
        def in_file(columns: list[int]) -> list[int]:
            return [k for k in columns if k not in self.constants]

        for batch in self._sheet.batches(
            in_file(wanted), lambda: in_file(as_numbers()), empty_rows
        ):
            yield _WithConstants(batch, self) if self.constants else batch
