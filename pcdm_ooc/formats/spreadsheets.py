"""Users' words, as cells of the CSV files that we write."""

import re
from typing import Any

from pcdm_ooc.errors import InputError

_FORMULA = re.compile(r"[\t\r]|\s*[-+=@]")
_SIGNED_NUMBER = r"^[-+](\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?$"
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def cell_of(value: str | float) -> str:
    """A word that a spreadsheet would run as a formula gets an apostrophe in front."""
    if not isinstance(value, str):
        return repr(value)
    text = "'" + value if _FORMULA.match(value) else value
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def cells_of(column: Any) -> Any:
    """Return the `cell_of` each item of an Arrow array. A number keeps its sign, even as text."""
    import pyarrow as pa  # slow to import
    from pyarrow import compute

    try:
        text = column.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        raise InputError(f"a CSV file cannot hold {column.type}: give --out a .parquet") from None
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    join, has = compute.binary_join_element_wise, compute.match_substring_regex
    is_formula = compute.and_not(has(text, f"^({_FORMULA.pattern})"), has(text, _SIGNED_NUMBER))
    text = compute.if_else(is_formula, join("'", text, ""), text)
    quoted = join('"', compute.replace_substring(text, '"', '""'), '"', "")
    return compute.if_else(has(text, _NEEDS_QUOTES.pattern), quoted, text)


def as_text(word: str) -> str:
    """For a file that has no quoting, such as PLINK's. A lone sign is an allele, not a formula."""
    return "'" + word if word[1:] and (_FORMULA.match(word) or word[0] == '"') else word
