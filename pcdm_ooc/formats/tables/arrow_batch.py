"""Rows as Arrow arrays, whose columns are turned into numbers, words or vectors."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.tables.arrow_types import as_in_text
from pcdm_ooc.formats.tables.decimals import FOR_WORDS
from pcdm_ooc.formats.tables.missing import ONLY_EMPTY, MissingWords
from pcdm_ooc.formats.tables.sheet import NUMBERS, UNKNOWN, VECTORS, WORDS, RowBatch, Words
from pcdm_ooc.formats.text import shown
from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.machine.pages import read_only
from pcdm_ooc.storage.cells import Cells

_SPARK_FIELDS = ["type", "size", "indices", "values"]
_EXACT, _FLOAT64 = 1 << 53, pa.float64()


@contextlib.contextmanager
def arrow_threads(count: int) -> Iterator[bool]:
    """Hold pyarrow's own pool to so many. Say if it may use it."""
    before = pa.cpu_count()
    pa.set_cpu_count(count)
    try:
        yield count > 1
    finally:
        pa.set_cpu_count(before)


def _is_number(arrow_type: Any) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    return any(test(arrow_type) for test in tests)


def is_text(arrow_type: Any) -> bool:
    return arrow_type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


@functools.lru_cache(64)
def kind_of(arrow_type: Any) -> str:
    if _is_number(arrow_type) or pa.types.is_null(arrow_type):
        return NUMBERS if _is_number(arrow_type) else UNKNOWN
    if is_text(arrow_type) or arrow_type == pa.string_view() or pa.types.is_dictionary(arrow_type):
        return WORDS
    is_list = isinstance(arrow_type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    is_spark = (
        pa.types.is_struct(arrow_type) and [field.name for field in arrow_type] == _SPARK_FIELDS
    )
    is_vector = (is_list and _is_number(arrow_type.value_type)) or (
        is_spark
        and [kind_of(field.type) for field in arrow_type] == [NUMBERS, NUMBERS, VECTORS, VECTORS]
    )
    return VECTORS if is_vector else str(arrow_type)


def _whole(array: Any) -> Any:
    if not isinstance(array, pa.ChunkedArray):
        return array
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()


def texts_of(array: Any) -> list[str]:
    """Stripped, with nothing for a null or NaN."""
    if pa.types.is_dictionary((array := _whole(array)).type):
        array = _without_views(array.dictionary).take(array.indices)
    if pa.types.is_floating(array.type):
        return [
            "" if value is None or value != value else repr(float(value))
            for value in array.to_pylist()
        ]
    return [(text or "").strip() for text in array.cast(pa.large_string()).to_pylist()]


def _floats(array: Any) -> np.ndarray:
    """NaN for a null, and infinity for a whole number that float64 would round."""
    if array.type == _FLOAT64:
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_decimal(array.type):  # its own cast is not rounded as text is
        array = array.cast(pa.string())
    values = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if array.type in (pa.int64(), pa.uint64()) and len(
        large := np.flatnonzero(abs(values) >= _EXACT)
    ):
        pairs, values = (
            zip(array.take(large).to_pylist(), values[large].tolist(), strict=True),
            values.copy(),
        )
        values[large[[exact != rounded for exact, rounded in pairs]]] = np.inf
    return values


def has_long_numbers(array: Any) -> bool:
    """Whether any of these numbers is beyond the whole ones that float64 all holds."""
    return any(abs(end or 0) >= _EXACT for end in pc.min_max(array).as_py().values())


def vector_lengths(array: Any) -> np.ndarray:
    """NaN where a row has none."""
    if not pa.types.is_struct((array := _whole(array)).type):
        return _floats(pc.list_value_length(array))
    kinds, sizes, _, values = array.flatten()
    return np.where(_floats(kinds) == 0, _floats(sizes), _floats(pc.list_value_length(values)))


def _items(lists: Any) -> tuple[np.ndarray, np.ndarray]:
    """How many each list has, and all of them."""
    counts = np.nan_to_num(_floats(pc.list_value_length(lists))).astype(np.int64)
    return counts, _floats(pc.list_flatten(lists))


@kernel
def _count(codes: np.ndarray, counts: np.ndarray) -> bool:
    """Say if they were all within range, which a damaged file's need not be."""
    for k in range(len(codes)):
        if unsigned(codes[k]) >= unsigned(len(counts)):
            return False
        counts[unsigned(codes[k])] += 1
    return True


@dataclasses.dataclass
class ArrowBatch:
    sheet: Any
    columns: dict[int, Any]
    numbers_in_file: np.ndarray
    unit: str = "row"
    missing: MissingWords = ONLY_EMPTY

    def __post_init__(self) -> None:
        self.count, self.decimals = len(self.numbers_in_file), self.sheet.decimals

    def where(self, row: int, column: int) -> str:
        place = f"{self.unit} {self.numbers_in_file[row]}, column {shown(self.sheet.names[column])}"
        return f"{self.sheet.path}, {place}"

    def holds_numbers(self, column: int) -> bool:
        kind = (array := self.columns[column]).type
        if kind in (pa.int64(), pa.uint64()) or (pa.types.is_decimal(kind) and not kind.scale):
            return not has_long_numbers(array)
        return kind_of(kind) in (NUMBERS, UNKNOWN)

    def nulls(self, column: int) -> np.ndarray:
        return _whole(self.columns[column].is_null()).to_numpy(zero_copy_only=False)

    def numbers(self, columns: list[int], advice: str | None) -> np.ndarray:
        # pyarrow's allocator keeps its pages, and fresh ones would cost more than all the rest.
        room = pa.allocate_buffer(8 * len(columns) * self.count)
        table = np.frombuffer(room).reshape(len(columns), self.count)
        for line, column in zip(table, columns, strict=True):
            array = _whole(self.columns[column])
            has_coded_numbers = pa.types.is_dictionary(array.type) and _is_number(
                array.type.value_type
            )
            if not (kind_of(array.type) in (NUMBERS, UNKNOWN) or has_coded_numbers):
                raise InputError(
                    f"{self.where(0, column)}: it holds {kind_of(array.type)}. {FOR_WORDS}"
                )
            line[:] = _floats(array)
        if (is_wrong := np.isinf(table) if advice is None else ~np.isfinite(table)).any():
            row, place = np.argwhere(is_wrong.T)[0].tolist()
            cause = f"the value is missing. {advice}"
            if np.isinf(table[place, row]):
                value = self.columns[columns[place]][row].as_py()
                cause = f"{value} is not a finite number that float64 holds exactly"
            raise InputError(f"{self.where(row, columns[place])}: {cause}")
        return table

    def _as_stored(self, column: int) -> Any:
        return self.columns[column]

    def cells(self, column: int) -> Any:
        array = _whole(self._as_stored(column))
        if pa.types.is_dictionary(array.type):
            return _without_views(array.dictionary).take(array.indices)
        return _without_views(array)

    def words(self, column: int) -> Words:
        array = _whole(self._as_stored(column))
        try:
            if array.type in (pa.string_view(), pa.null()):
                array = array.cast(pa.large_string())
            array = pc.dictionary_encode(array)
            codes, distinct = array.indices.cast(pa.int32()), _without_views(array.dictionary)
            codes = codes.fill_null(len(distinct)) if codes.null_count else codes
            codes, counts = read_only(codes.to_numpy()), np.zeros(len(distinct) + 1, np.int64)
            if not _count(codes, counts):
                raise pa.ArrowInvalid("a code is not in its dictionary")
            if len(distinct) >= 2 * self.count:
                used = np.append(np.flatnonzero(counts[:-1]), len(distinct))
                codes, counts = used.searchsorted(codes).astype(np.int32), counts[used]
                distinct = distinct.take(used[:-1])
            words = [*texts_of(distinct), ""]
            period = self.sheet.periods[column] if self.sheet.is_typed else None
            return Words(codes, words, counts, self.missing, as_in_text(distinct, words, period))
        except (pa.ArrowException, ValueError, OverflowError) as error:
            raise InputError(
                f"{self.where(0, column)}: it cannot be read as words: {error}"
            ) from None

    def words_in(self, row: int) -> list[str]:
        with contextlib.suppress(pa.ArrowException, ValueError, IndexError):
            texts = (array for array in self.columns.values() if kind_of(array.type) == WORDS)
            return [word for array in texts if isinstance(word := array[row].as_py(), str)]
        return []

    def vectors(self, column: int, length: int) -> tuple[Cells, np.ndarray]:
        array, lengths = _whole(self.columns[column]), vector_lengths(self.columns[column])

        def require(is_right: np.ndarray, rows: np.ndarray, cause: str) -> None:
            if not is_right.all():
                raise InputError(f"{self.where(rows[is_right.argmin()], column)}: {cause}")

        every, is_absent = np.arange(self.count), np.isnan(lengths)
        cause = f"its vector does not have the {length:,} items of the first"
        require(is_absent | (lengths == length), every, cause)
        fields = array.flatten() if pa.types.is_struct(array.type) else [array]
        counts, values = _items(fields[-1])
        rows = np.repeat(every, counts)
        places = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        if len(fields) > 1:
            is_sparse, (listed, indices) = _floats(fields[0]) == 0, _items(fields[2])
            require(listed == counts * is_sparse, every, "its indices do not pair with its values")
            is_within = (indices >= 0) & (indices < length)
            require(is_within, rows[is_sparse[rows]], f"an index is outside 0 to {length - 1:,}")
            places[is_sparse[rows]] = indices
        require(np.isfinite(values), rows, "an item of its vector is not a finite number")
        return Cells.of(rows, places, values), is_absent

    def take(self, rows: np.ndarray) -> RowBatch:
        columns = {k: _without_views(column).take(rows) for k, column in self.columns.items()}
        return dataclasses.replace(
            self, columns=columns, numbers_in_file=self.numbers_in_file[rows]
        )


def _without_views(array: Any) -> Any:
    return array.cast(pa.large_string()) if array.type == pa.string_view() else array
