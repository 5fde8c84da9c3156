"""pyarrow's reader, for pieces of a text table in which each line is just a row.

It is many times as quick as ours. Ours takes any piece that it declines, since only ours can skip
remarks, tell decimal commas from thousands, and name the line and the cause of a fault.
"""

import re
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.tables.arrow_batch import ArrowBatch, arrow_threads
from pcdm_ooc.formats.tables.sheet import NO_WORD, Batch
from pcdm_ooc.formats.tables.text_layout import BLANKS, TRUTH
from pcdm_ooc.formats.targets import MISSING
from pcdm_ooc.formats.text import Lines, count_of

_FEWEST_LINES = 32  # with fewer, the Python around each column takes longer than our reader would
_BYTES_A_BLOCK = 1 << 19
_NULLS = sorted({own for word in MISSING for own in (word, word.upper(), word.title())} | {"NaN"})


def _is_plain(text: bytes, separator: str, heading: list[str] | None) -> bool:
    """Whether it has no remark, repeated heading, or quotes that ours would read otherwise."""
    starts = [b"#"] * (b"#" in text)
    if heading:
        starts += [(mark + heading[0] + mark + separator).encode() for mark in ("", '"')]
    if any(text.startswith(own) or b"\n" + own in text for own in starts):
        return False
    if not (quotes := count_of(text, b'"')):
        return True
    has_blanks = text.startswith(b" ") or b"\n " in text or f"{separator} ".encode() in text
    return quotes % 2 == 0 and not (
        has_blanks and re.search(b'(?m)(^|[%b]) +"' % separator.encode(), text)
    )


def read_plain(
    request: Request,
    sheet: Any,
    lines: Lines,
    shape: tuple[str, list[str] | None, list[int]],
    wanted: list[int],
    as_numbers: list[int],
) -> Batch | None:
    """`shape` is the separator, the cells of any heading, and the columns that must be empty."""
    (separator, heading, empty), count = shape, count_of(lines.text, b"\n")
    if (
        separator == BLANKS
        or count < _FEWEST_LINES
        or not _is_plain(lines.text, separator, heading)
    ):
        return None
    types = dict.fromkeys(wanted, pa.string()) | dict.fromkeys(empty, pa.null())
    for k in as_numbers:
        types[k] = pa.bool_() if sheet.sample[k][0].lower() in TRUTH else pa.float64()
    mark, width = sheet.decimals.settled_mark, len(sheet.names)
    try:
        with arrow_threads(request.thread_pool.size) as has_threads:
            table = csv.read_csv(
                pa.py_buffer(lines.text),
                csv.ReadOptions(
                    use_threads=has_threads,
                    block_size=_BYTES_A_BLOCK,
                    column_names=list(map(str, range(width))),
                ),
                csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                csv.ConvertOptions(
                    column_types={str(k): own for k, own in types.items()},
                    include_columns=list(map(str, types)),
                    null_values=_NULLS,
                    decimal_point=mark or "\x01",  # ours must settle the first one
                ),
            )
    except pa.ArrowException:
        return None
    columns = dict(zip(types, table.columns, strict=True))
    numbers = np.arange(lines.first_number, lines.first_number + count)
    batch = ArrowBatch(sheet, columns, numbers, "line", NO_WORD)
    return batch if table.num_rows == count and not _may_have_blanks(batch, wanted) else None


def _may_have_blanks(batch: ArrowBatch, wanted: list[int]) -> bool:
    is_blank = np.ones(batch.count, bool)
    for k in sorted(wanted, key=lambda k: not batch.holds_numbers(k)):
        is_blank &= batch.nulls(k) if batch.holds_numbers(k) else batch.words(k).are_missing()
        if not is_blank.any():
            return False
    return True
