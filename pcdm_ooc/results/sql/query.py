"""Build a query in steps, each of which adds columns to those of the step before."""

import re
from collections.abc import Iterable, Sequence

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.text import shown

TABLE = "data"
_UNWRITABLE = re.compile("[\0\ud800-\udfff]")
_TERMS_A_SUM = 32  # both engines limit how deep an expression may be
# SQLite would otherwise copy a step's expressions into every place that uses them.
_AS_A_STEP = "LIMIT 1000000000000000000 OFFSET 0"


def _quoted(word: str, mark: str) -> str:
    if _UNWRITABLE.search(word):
        raise InputError(
            f"SQL cannot express this model: {shown(word)} has a character that no query may hold"
        )
    return mark + word.replace(mark, 2 * mark) + mark


def name(word: str) -> str:
    """Return a quoted name."""
    return _quoted(word, '"')


def literal(value: str | float) -> str:
    """Return a text, a whole number, or a float with an exponent, so that it is no decimal."""
    if isinstance(value, str):
        return _quoted(value, "'")
    text = repr(value if isinstance(value, int) else float(value))
    return text if isinstance(value, int) or "e" in text else f"{text}e0"


def one_of(expression: str, words: Iterable[str]) -> str:
    """Return the condition that an expression is one of these texts."""
    return f"{expression} IN ({', '.join(map(literal, words))})"


def total(terms: Sequence[str], between: str = " + ") -> str:
    """Return a sum, in brackets of a few terms each."""
    if len(terms) <= _TERMS_A_SUM:
        return between.join(terms)
    starts = range(0, len(terms), _TERMS_A_SUM)
    return total([f"({between.join(terms[k : k + _TERMS_A_SUM])})" for k in starts], between)


class Query:
    """Only the first step reads the table. So a user's names never meet those of the steps."""

    def __init__(self) -> None:
        self._steps: list[dict[str, str]] = []
        self._columns: dict[str, str] = {}

    def column(self, word: str) -> str:
        """Return a column of the table. Unqualified, SQLite would take an absent one for text."""
        if (other := self._columns.setdefault(word.lower(), word)) != word:
            cause = f"it cannot tell the column {shown(word)} from {shown(other)}"
            raise InputError(f"SQL cannot express this model: {cause}")
        if not word:
            raise InputError("SQL cannot express this model: one of its columns has no name")
        return f"{TABLE}.{name(word)}"

    def define(self, step: int, kind: str, expression: str) -> str:
        """Compute an expression in that step, and return its name in the later ones."""
        self._steps += [{} for _ in range(step + 1 - len(self._steps))]
        known = self._steps[step]
        return known.setdefault(expression, f"{kind}_{step}_{len(known)}")

    @property
    def next_step(self) -> int:
        return max(len(self._steps), 1)

    def text(self, outputs: Sequence[tuple[str, str]]) -> str:
        """Return the query that gives these expressions under these names."""
        steps, source = [], TABLE
        for number, known in enumerate(self._steps):
            columns = [f"{expression} AS {alias}" for expression, alias in known.items()]
            if number == 0 or columns:
                listing = ",\n    ".join(["*"] * (number > 0) + (columns or ["0 AS no_column"]))
                steps.append(
                    f"step_{number} AS (\n  SELECT\n    {listing}\n  FROM {source} {_AS_A_STEP})"
                )
                source = f"step_{number}"
        listing = ",\n  ".join(f"{expression} AS {name(word)}" for expression, word in outputs)
        steps_text = ",\n".join(steps)
        query = f"WITH {steps_text}\nSELECT\n  {listing}\nFROM {source}"
        return f"SELECT * FROM (\n{query}\n) AS predictions\n"
