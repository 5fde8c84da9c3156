"""Tables as pandas, csv and NumPy write them read back the same, or are refused with the cause."""

import contextlib
import csv
import io
import os
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, event, given, settings
from hypothesis import strategies as st

from pcdm_ooc import InputError, import_file
from support import load

EXAMPLES = int(os.environ.get("PCDM_TABLE_EXAMPLES", 150))
NAMES = ["age", "dose (mg)", "a,b", "x;y", 'say "hi"', "größe", "p|q", "x1", "2nd"]
LABELS = [["oak", "ash"], ["big dog", "cat, tabby", "A|B"], ["B", "NK", "4"], ["+", "-"]]
QUOTING = [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL]


class Style(NamedTuple):
    writer: str
    separator: str
    quoting: int
    has_heading: bool
    has_row_names: bool
    corner: str | bool
    """The heading over the row names. With False there is no cell for it, as in R."""


styles = st.builds(
    Style,
    st.sampled_from(["pandas", "csv", "numpy"]),
    st.sampled_from(",;\t| "),
    st.sampled_from(QUOTING),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["", "sample", False]),
)


@st.composite
def frames(draw):
    """The targets are the column "y", in any place."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    rows, cols = draw(st.sampled_from([2, 3, 7, 30, 230])), draw(st.integers(1, 5))
    whole, real = random.integers(0, 4, (rows, cols)), random.normal(size=(rows, cols))
    values = draw(st.sampled_from([whole, real, real.round(2) * whole, real * 1e9]))
    words, wavelengths = random.permutation(NAMES)[:cols], 400 + 10 * np.arange(cols)
    frame = pd.DataFrame(values, columns=draw(st.sampled_from([words, wavelengths, None])))
    frame.index = draw(
        st.sampled_from(
            [
                frame.index,
                [f"s{k}" for k in random.permutation(rows)],
                [f"plot {k}, west" for k in range(rows)],
                pd.date_range("2024-01-01 05:25", periods=rows, freq="7h").astype(str),
            ]
        )
    )
    labels = random.permutation(np.resize(draw(st.sampled_from(LABELS)), rows))
    y = draw(st.sampled_from([labels, random.normal(size=rows), random.integers(0, 2, rows)]))
    frame.insert(draw(st.integers(0, cols)), "y", y)
    return frame


def write(frame, path, style):
    """Return the style that the file has: NumPy writes only numbers, and csv has its own rules."""
    if style.writer == "numpy" and all(kind.kind in "if" for kind in frame.dtypes):
        names = (re.sub(r"\W", "_", str(name)) for name in frame)
        heading = style.separator.join(names) * style.has_heading
        np.savetxt(path, frame, delimiter=style.separator, header=heading, encoding="utf-8")
        return style._replace(has_row_names=False)
    if style.writer == "csv":
        corner = [style.corner] * (style.has_row_names and style.corner is not False)
        with open(path, "w", newline="", encoding="utf-8") as file:
            out = csv.writer(file, delimiter=style.separator, quoting=style.quoting)
            out.writerows([[*corner, *frame]] * style.has_heading)
            out.writerows(frame.itertuples(index=style.has_row_names))
        return style
    frame.to_csv(
        path,
        sep=style.separator,
        quoting=style.quoting,
        header=style.has_heading,
        index=style.has_row_names,
        index_label=style.corner if style.corner != "" else None,
    )
    return style


def read_back(folder, target):
    """The matrix, the targets and the notes; or None, None and the refusal."""
    with contextlib.redirect_stderr(notes := io.StringIO()):
        try:
            problem = import_file(folder / "table", folder / "problem", target=target, threads=1)
        except InputError as refusal:
            event("refused")
            return None, None, str(refusal)
    (A, b), labels = load(problem.path), problem.manifest.labels
    return A.toarray(), [labels[int(k)] for k in b] if labels else b.tolist(), notes.getvalue()


def is_counted(frame):
    return frame.index.dtype.kind == "i"


def has_column_of_counts(frame, style):
    """Row numbers that no heading sets apart are a column like any other."""
    is_apart = style.has_heading and not style.corner
    return style.has_row_names and is_counted(frame) and not is_apart


def expected_matrix(frame, style):
    A = frame.drop(columns="y").to_numpy(float)
    return np.c_[frame.index, A] if has_column_of_counts(frame, style) else A


@settings(max_examples=EXAMPLES)
@given(frame=frames(), style=styles)
def test_a_table_with_its_targets_reads_back(tmp_path_factory, frame, style):
    folder = tmp_path_factory.mktemp("table")
    style = write(frame, folder / "table", style)
    place = list(frame).index("y") + 1 + style.has_row_names
    A, b, said = read_back(folder, "y" if style.has_heading else place)
    first = list(next(frame.itertuples(index=style.has_row_names)))
    if not style.has_heading and len(first) > 2 and first == list(range(len(first))):
        assert "line 1" in said  # it is just what pandas writes as a heading
    elif A is None:
        assert len(frame) <= 3 and re.search("line [12]", said), said
    else:
        assert np.array_equal(A, expected_matrix(frame, style)) and b == frame["y"].tolist()


@settings(max_examples=EXAMPLES)
@given(frame=frames(), style=styles, other=styles, is_shuffled=st.booleans())
@pytest.mark.slow
def test_targets_from_another_file_find_their_rows(
    tmp_path_factory, frame, style, other, is_shuffled
):
    folder, features = tmp_path_factory.mktemp("pair"), frame.drop(columns="y")
    style = write(features, folder / "table", style)
    # Where no label comes twice, nobody could tell the first one from a heading.
    assume(len(frame) > 3 or frame["y"].dtype.kind in "if")
    other = write(frame[["y"]], folder / "y", other)
    is_named = [s.has_row_names and not has_column_of_counts(frame, s) for s in (style, other)]
    if is_shuffled := is_shuffled and all(is_named):
        write(frame[["y"]][::-1], folder / "y", other)
    A, b, said = read_back(folder, folder / "y")
    if A is not None and len(A) == len(frame) + 1:
        # Both headings could be data: numbers, and a lone word above labels.
        assert all(str(name).isdigit() for name in features)
        is_like_data = ((A[1:].min(axis=0) <= A[0]) & (A[0] <= A[1:].max(axis=0))).any()
        assert "line 1 is taken as data" in said or is_like_data
        return
    if A is not None:
        assert np.array_equal(A, expected_matrix(frame, style)) and b == frame["y"].tolist()
        return
    names = [str(name) for name in features] if style.has_heading else features.iloc[0]
    causes = {
        "only numbers its rows": is_shuffled and is_counted(frame),
        "must be a vector": has_column_of_counts(frame, other),
        "heading|line 1": all(str(name).removesuffix(".0").isdigit() for name in names),
        "line [12]|heading": len(frame) <= 3,
    }
    assert any(applies and re.search(cause, said) for cause, applies in causes.items()), said
