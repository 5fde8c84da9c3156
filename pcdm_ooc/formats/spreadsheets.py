"""Users' words, as cells of the CSV files that we write."""

import re

_FORMULA = re.compile(r"[\t\r]|\s*[-+=@]")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def cell_of(value: str | float) -> str:
    """A word that a spreadsheet would run as a formula gets an apostrophe in front."""
    if not isinstance(value, str):
        return repr(value)
    text = "'" + value if _FORMULA.match(value) else value
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def as_text(word: str) -> str:
    """For a file that has no quoting, such as PLINK's. A lone sign is an allele, not a formula."""
    return "'" + word if word[1:] and (_FORMULA.match(word) or word[0] == '"') else word
