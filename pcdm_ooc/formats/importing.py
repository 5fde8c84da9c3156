"""A user's file, made into a problem folder."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.choices import ColumnNames
from pcdm_ooc.formats.encoding import VERSION_3_FIELDS
from pcdm_ooc.formats.incoming import Incoming, requesting
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.row_files import write_row_facts, write_row_notes
from pcdm_ooc.formats.spelling import FIRST_SPELLING, SPELLING
from pcdm_ooc.formats.text import shown
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.resources import PROCESS_BYTES, memory_budget, thread_count
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import parse_count
from pcdm_ooc.storage.manifest import (
    COMPANIONS,
    ENCODING,
    ENTRIES,
    FORMAT_VERSION,
    NAMES,
    STRATA,
)
from pcdm_ooc.storage.problem import Problem, opened
from pcdm_ooc.storage.rearranging import write_zero_targets
from pcdm_ooc.storage.sorter import sorting
from pcdm_ooc.storage.writer import ProblemWriter, new_problem

_BYTES_A_THREAD = 64 << 20
_READING_SHARE = 0.7  # of the progress bar


def import_file(
    file: Place | Sequence[Place],
    path: Place,
    *,
    target: Place | None = None,
    event: Place | None = None,
    strata: ColumnNames | None = None,
    entry: str | None = None,
    key: str | None = None,
    transpose: bool | None = None,
    like: Problem | Place | None = None,
    decimal: str | None = None,
    categorical: ColumnNames | None = None,
    hash: int | str | None = None,
    drop: ColumnNames | None = None,
    missing: str | None = None,
    header: str | bool | None = None,
    sample_weights: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    cross: ColumnNames | None = None,
    spline: ColumnNames | None = None,
    knots: int | str | None = None,
    dates: ColumnNames | None = None,
    date_format: str | None = None,
    fold_ids: str | None = None,
    time_folds: str | None = None,
    missing_targets: str | None = None,
    covariates: Place | None = None,
    keep: Place | None = None,
    remove: Place | None = None,
    extract: Place | None = None,
    exclude: Place | None = None,
    maf: float | str | None = None,
    geno: float | str | None = None,
    encoding: str | None = None,
    na_values: str | Sequence[str] | None = None,
    index_base: int | str | None = None,
    format_version: int | str | None = None,
    memory: int | str | None = None,
    threads: int | str | None = None,
    quiet: bool = False,
) -> Problem:
    """Convert a data file into a problem folder, and open it.

    The format is told from the content: CSV, Parquet, Arrow, Excel, LIBSVM, Matrix Market, NumPy,
    SciPy, MATLAB, AnnData, 10x, other HDF5, or PLINK. The file may be compressed, and may be larger
    than memory.

    Parameters
    ----------
    file : path or list of path
        The file to read, or "-" for standard input. Several files, or a folder of them, are parts
        whose rows follow each other.
    path : path
        A new folder for the problem.
    target : str or path, optional
        Where the targets are: a column or an array of the file, or another file that holds a
        vector. A LIBSVM file has its own. Several targets are names with commas between them, or
        an array with a column for each. For PLINK, it is a file of phenotypes, or FILE:NAME.
    event : str or path, optional
        For survival data, whose targets are times: where the events are, given as `target` is.
        1 marks an event, and 0 a censored row.
    strata : str or list of str, optional
        For survival data: the columns whose levels each have a baseline hazard of their own. For
        PLINK, it is FILE:NAME.
    entry : str, optional
        For survival data: the column of the times after which the rows are at risk.
    key : str, optional
        Which matrix or sheet to read, where the file has several.
    transpose : bool, optional
        Whether the file has a column, rather than a row, for each example. Not for LIBSVM. The
        default is False, unless the problem of `like` was transposed from such a file.
    like : Problem or path, optional
        A problem whose columns, encoding, index base and labels this one should have: for test
        data, the training data.
    decimal : {"point", "comma"}, optional
        The decimal mark of a table, needed only where a cell such as 1,500 is ambiguous.
    categorical : str or list of str, optional
        The columns of a table that become one column for each level, named as in "city=Paris".
        "auto" is all those that hold words. Text may have commas between its names.
    hash : int, optional
        Hash the levels of all the categorical columns into so many columns.
    drop : str or list of str, optional
        The columns of a table to leave out.
    missing : {"error", "zero", "mean", "drop-rows"}, default="error"
        What becomes of a table's missing values. With "mean", a missing level is a level.
    header : {"auto", "yes", "no"}, default="auto"
        Whether the first row of a text table names its columns.
    sample_weights, offset : str, optional
        The column of a table that holds each row's weight, or its offset. Every fit uses them.
    exposure : str, optional
        The column of a table whose logarithm is each row's offset, such as a time at risk.
    cross : str or list of str, optional
        Interactions among a table's columns, each as in "a:b".
    spline : str or list of str, optional
        The columns of numbers that each become a cubic spline.
    knots : int, default=5
        How many knots each spline has, at quantiles from the least value to the greatest.
    dates : str or list of str, optional
        The columns of dates that each become a trend, a month, a weekday and an hour.
    date_format : str, optional
        How dates are spelt in text, as for `strptime`, if that is not ISO 8601 and is ambiguous.
    fold_ids : str, optional
        A column such as the customer. Rows that agree in it stay together in the folds of a path.
    time_folds : str, optional
        A column of dates or numbers. The folds of a path then validate on later rows.
    missing_targets : {"error", "drop-rows"}, default="error"
        What becomes of a table's row that lacks its target, weight, offset, exposure or time.
    covariates : path, optional
        For PLINK: a file of covariates, or FILE:a,b for some of them. They are not penalised.
    keep, remove : path, optional
        For PLINK: a list of the people to keep, or to leave out.
    extract, exclude : path, optional
        For PLINK: a list of the variants to keep, or to leave out.
    maf : float, optional
        For PLINK: leave out the variants whose rarer allele has a lower frequency.
    geno : float, optional
        For PLINK: leave out the variants that have a higher share of missing calls.
    encoding : str, optional
        The encoding of text that is not UTF-8 and has no byte-order mark, such as "cp1252".
    na_values : str or list of str, optional
        The words that stand for a missing value in a text table, in place of the usual ones.
    index_base : {0, 1}, optional
        The index of a LIBSVM file's first column. The default is 0 if that index appears.
    format_version : {1, 2, 3}, optional
        The latest version that the folder may have. With 1, the matrix is stored as plain sparse
        columns, which every release can open.
    memory : int or str, optional
        A memory budget, in bytes or as text such as "8G". The default is what this job may use.
    threads : int, optional
        How many threads to run. The default is one for each usable core.
    quiet : bool, default=False
        Show no progress.

    Returns
    -------
    Problem
        The stored problem.

    Examples
    --------
    >>> from pathlib import Path
    >>> from pcdm_ooc import import_file
    >>> _ = Path("houses.csv").write_text("rooms,garden,price\\n3,1,250\\n2,0,140\\n")
    >>> problem = import_file("houses.csv", "houses", target="price", quiet=True)
    >>> problem.rows, problem.cols, problem.nnz
    (2, 2, 3)
    """
    return import_problem(**locals())


def import_problem(
    file: Any,
    path: Place,
    *,
    transpose: bool | None = None,
    like: Problem | Place | None = None,
    format_version: int | str | None = None,
    memory: int | str | None = None,
    threads: int | str | None = None,
    quiet: bool = False,
    tells_columns: bool = True,
    more_origin: dict[str, Any] | None = None,
    **reading: Any,
) -> Problem:
    """`file` may be a frame too. A caller that prints the account needs no `tells_columns`."""
    spare = memory_budget(memory) - PROCESS_BYTES
    workers = max(min(thread_count(threads), spare // (2 * _BYTES_A_THREAD)), 1)
    version = FORMAT_VERSION if format_version is None else format_version
    version = parse_count("format_version", version, 1, FORMAT_VERSION)
    recipe = None if like is None else Recipe.of(opened(like))
    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(Progress("import", quiet=quiet))
        writer = stack.enter_context(new_problem(Path(path)))
        thread_pool = stack.enter_context(ThreadPool(workers))
        spare -= workers * _BYTES_A_THREAD
        request = stack.enter_context(
            requesting(
                file,
                thread_pool,
                writer.scratch,
                progress,
                spare_bytes=spare,
                like=recipe,
                **reading,
            )
        )
        request.version = version
        request.hash_spelling = SPELLING if version >= 3 else FIRST_SPELLING
        incoming = Incoming(request, transpose)
        fields, origin = _write_arrays(incoming, request, writer, version, progress)
        origin |= {"target": request.found_target} if request.found_target else {}
        origin |= {"event": request.found_event} if request.found_event else {}
        origin |= {"fold_column": name} if (name := incoming.matrix.fold_column) else {}
        origin |= {"reading": (report := incoming.report())} | (more_origin or {})
        for column in report.get("columns", []) * tells_columns:
            progress.say(f"column {shown(column['column'])}: {column['became']}")
        writer.finish({NAMES: incoming.names, ENCODING: incoming.encoding}, **fields, origin=origin)
    return Problem.open(path)


def _write_arrays(
    incoming: Incoming,
    request: Request,
    writer: ProblemWriter,
    version: int,
    progress: Progress,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the manifest's fields, and the start of its origin."""
    matrix, sorter, seen = incoming.matrix, None, range(0)
    if not (whole := incoming.by_columns(lambda done: progress.show(_READING_SHARE * done))):
        sorter = request.stack.enter_context(
            sorting(writer, request.thread_pool, request.spare_bytes)
        )
        for cells in incoming.cells():
            sorter.add(cells)
            progress.show(_READING_SHARE * incoming.fraction_read)
        seen = sorter.columns_seen() if matrix.cols is None else seen
    (rows, columns), done = incoming.settled(seen), _READING_SHARE * bool(sorter or matrix.is_table)
    labels = write_row_facts(incoming, request, writer.array)
    if labels and request.known_labels and len(labels) > len(request.known_labels):
        raise InputError(f"the label {shown(labels[-1])} is not in the problem of --like")
    if version < 3 and matrix.fold_column:
        raise InputError(f"--format-version {version} cannot hold the column of the folds")
    if version < 3 and writer.arrays.keys() & {STRATA, ENTRIES}:
        raise InputError(f"--format-version {version} cannot hold strata or entry times")
    if version == 1 and writer.arrays.keys() & COMPANIONS:
        raise InputError(
            "--format-version 1 cannot hold events, several targets, weights or offsets"
        )

    def show(share: float) -> None:
        progress.show(done + (1 - done) * share)

    if whole:
        fields = whole.write(writer, show)
    elif sorter:
        fields = sorter.write(rows, columns, show, version)
        if sorter.dropped:
            request.note(f"{sorter.dropped:,} nonzeros are left out: --like lacks their columns")
    if not incoming.has_targets:
        write_zero_targets(writer, rows)
    fields |= {"labels": labels, "lacks_targets": not incoming.has_targets or None}
    fields |= {"target_count": incoming.target_count} if incoming.target_count > 1 else {}
    if (incoming.encoding or {}).keys() & VERSION_3_FIELDS:
        if version < 3:
            what = (
                "derived columns"
                if "derived" in (incoming.encoding or {})
                else "the hashing of --like"
            )
            raise InputError(f"--format-version {version} cannot hold {what}")
        fields["encoding_version"] = 3
    if version >= 3:
        lengths = write_row_notes(incoming, writer.scratch, writer.array)
        fields |= {"lengths": lengths or None, "recipe": incoming.reading_flags.stored()}
    elif matrix.gaps or matrix.left_out is not None or incoming.reading_flags.stored():
        request.note(
            f"--format-version {version} keeps no record of dropped rows, of filled gaps, or of "
            "the flags that new rows must be read with"
        )
    origin = {"kind": "imported", "format": matrix.format, "file": request.path.name}
    return fields, origin | ({"index_base": columns.start} if matrix.cols is None else {})
