"""Apply a run's model to new rows: predict in the user's labels, and measure the quality."""

import contextlib
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.incoming import Incoming, is_place, requesting
from pcdm_ooc.formats.reading import names_in
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.row_files import scratch_rows
from pcdm_ooc.formats.weights import Axis, is_column, read_factors, read_offset
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.scratch import scratch_folder
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.objectives.registry import MEASURES
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import flag, format_size
from pcdm_ooc.results.baseline import Baseline, Curves, parse_times
from pcdm_ooc.results.curves import require_model
from pcdm_ooc.results.models import FittedModel
from pcdm_ooc.results.new_rows import (
    require_like_targets,
    require_most_variants,
    require_offsets,
    require_strata,
)
from pcdm_ooc.results.predictions import Predictions
from pcdm_ooc.results.published import opened_model
from pcdm_ooc.results.quality import ScoredRows, bytes_to_measure, measures
from pcdm_ooc.results.scoring import Budget, Scores
from pcdm_ooc.storage.manifest import ARRAYS, MANIFEST
from pcdm_ooc.storage.problem import Problem, opened
from pcdm_ooc.storage.rows import Rows

_FACTS = "unseen_levels", "flipped_variants", "other_strand", "unknown_strand", "absent_variants"
_REPORTED = {"mse": "mean_squared_error", "mae": "mean_absolute_error"}


def predict(
    run: Place,
    data: Any,
    out: Place | None = None,
    *,
    lam: float | str | None = None,
    times: Any = None,
    target: Place | None = None,
    event: Place | None = None,
    strata: str | Sequence[str] | None = None,
    entry: str | None = None,
    sample_weights: Any = None,
    offset: Any = None,
    exposure: str | None = None,
    carry: str | Sequence[str] | None = None,
    key: str | None = None,
    transpose: bool | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    header: str | bool | None = None,
    missing: str | None = None,
    covariates: Place | None = None,
    keep: Place | None = None,
    remove: Place | None = None,
    encoding: str | None = None,
    na_values: str | Sequence[str] | None = None,
    index_base: int | str | None = None,
    force: bool = False,
    memory: int | str | None = None,
    threads: int | str | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Apply a run's model to other rows, and measure how well it predicts their targets.

    Parameters
    ----------
    run : path
        The folder that was given to `fit`, `solve` or `path` as `out`.
    data : Problem, path, list of path, or frame
        A problem, its folder, a frame, or anything that `import_file` reads. A file is read as a
        stream, and its columns are lined up with those of the training data, and encoded alike.
    out : path, optional
        A file for the predictions: Parquet if it ends in .parquet, and otherwise CSV. Without
        it, they are returned.
    lam : float, optional
        Which model of a path to apply. The default is the one that the run chose.
    times : float, list of float or str, optional
        For a Cox model: give the probability of surviving to each of these times too.
    target : str or path, optional
        Where the targets are: a column or an array of the file, or another file that holds a
        vector. A LIBSVM file has its own.
    event : str or path, optional
        For survival data: where the events are, given as `target` is.
    strata, entry : str, optional
        For survival data: their columns, if these are not named as the training data's were.
    sample_weights : path or array-like, optional
        These rows' weights in the measures, or the name of their column. The default is a
        problem's own, or the column that the training data took its weights from.
    offset : path or array-like, optional
        These rows' offsets, which a run that had offsets needs, or the name of their column.
    exposure : str, optional
        The column of these rows' exposures, if it is not named as the training data's was.
    carry : str or list of str, optional
        Columns of a table, such as an identifier, to copy to the output before the predictions.
    key : str, optional
        Which matrix to read, where the file has several. The default is the training data's.
    transpose : bool, optional
        Whether the file has a column, rather than a row, for each example. Not for LIBSVM. The
        default is False, unless the training data was transposed from such a file.
    decimal : {"point", "comma"}, optional
        The decimal mark of a table, needed only where a cell such as 1,500 is ambiguous.
    date_format : str, optional
        How dates are spelt, as for `strptime`. The default is the training data's, or ISO 8601.
    header : {"auto", "yes", "no"}, default="auto"
        Whether the first row of a text table names its columns.
    missing : {"error", "zero", "mean", "drop-rows"}, optional
        What becomes of a table's missing values. The default is what the training data had.
    covariates : path, optional
        For PLINK: these people's covariates, if the training data had any.
    keep, remove : path, optional
        For PLINK: a list of the people to keep, or to leave out.
    encoding : str, optional
        The encoding of text that has no byte-order mark. The default is the training data's.
    na_values : str or list of str, optional
        The words that stand for a missing value. The default is the training data's.
    index_base : {0, 1}, optional
        The index of a LIBSVM file's first column. The default is the training data's.
    force : bool, default=False
        Replace `out` even if it holds something other than predictions. An input is never replaced.
    memory : int or str, optional
        A memory budget, in bytes or as text such as "8G". The default is what this job may use.
        The arrays that are returned are outside it.
    threads : int, optional
        How many threads to run. The default is one for each usable core.
    quiet : bool, default=False
        Show no progress.

    Returns
    -------
    dict
        What `pcdm predict` prints: "rows", "lam" and "out". If the data has targets, also
        the measures that suit the loss, of "accuracy", "errors", "auc", "deviance",
        "mean_squared_error", "mean_absolute_error" and "concordance". Without `out`, also the
        arrays "predictions" and, for the logistic and multinomial losses, "probabilities".
        With `times`, "survival" has a column for each.
        Any "unseen_levels" counts, for each column, the rows whose level counted as zero. Any
        "rows_left_out" have empty lines in `out`; the arrays lack them, and "left_out" lists them.
        Without `out`, "carried" is a pyarrow table of any `carry`, which pairs with the arrays.

    Examples
    --------
    >>> from pcdm_ooc import Problem, predict, solve
    >>> train = Problem.from_arrays([[-2], [-1], [1], [2]], [0, 0, 1, 1])
    >>> _ = solve(train, "run", loss="logistic", lam=0.1, quiet=True)
    >>> predict("run", Problem.from_arrays([[-3], [0.5]], [0, 1]), quiet=True)["accuracy"]
    1.0
    """
    return report_on(**locals(), keeps_arrays=out is None)


def report_on(
    run: Place,
    data: Any,
    out: Place | None = None,
    *,
    lam: float | str | None = None,
    times: Any = None,
    force: bool = False,
    memory: int | str | None = None,
    threads: int | str | None = None,
    quiet: bool = False,
    keeps_arrays: bool = False,
    **reading: Any,
) -> dict[str, Any]:
    """Do the work of `predict`. The command needs no arrays, even without `out`."""
    data = data[0] if isinstance(data, list) and len(data) == 1 else data
    with contextlib.ExitStack() as stack:
        saved, recipe, model = stack.enter_context(opened_model(run, lam))
        progress = stack.enter_context(Progress("predict", quiet=quiet))
        curves = None if times is None else _curves(saved, model, parse_times(times), run)
        if curves and not (out or keeps_arrays):
            raise InputError("--times adds columns to the file of predictions: give --out")
        predictions = Predictions(saved, recipe, curves)
        inputs = [*(data if isinstance(data, list | tuple) else [data]), *reading.values()]
        carry, carried = names_in(reading.get("carry"), []), None
        if carry and not (out or keeps_arrays):
            raise InputError("--carry copies columns to the file of predictions: give --out")
        file = (
            stack.enter_context(predictions.writing(Path(out), inputs, force, carry))
            if out
            else None
        )
        budget = Budget.of(memory, threads)
        thread_pool = stack.enter_context(ThreadPool(budget.threads))
        folder = None if out is None else Path(out).parent
        scores, facts = Scores(model.fits, recipe, budget, folder), {}
        given = {name: reading.pop(name, None) for name in ("sample_weights", "offset")}
        if _is_problem(data):
            if flags := [
                name for name, value in reading.items() if value is not None and value is not False
            ]:
                raise InputError(f"{flag(flags[0])} is for files, not for a problem's folder")
            rows = _with_given(Rows.of(problem := opened(data)).checked(), given, saved)
            _require_suitable(rows, saved, run)
            require_most_variants(recipe, model, Recipe.of(problem).genotypes, problem.path)
            scores.add_problem(problem, thread_pool, progress)
        else:
            temporary = tempfile.TemporaryDirectory(".pcdm", dir=scratch_folder(folder))
            scratch = Path(stack.enter_context(temporary))
            transpose = reading.pop("transpose", None)
            reading |= {name: given.pop(name) for name in list(given) if is_column(given[name])}
            reading |= {"like": recipe, "is_predicted": True, "spare_bytes": budget.spare_bytes}
            request = stack.enter_context(
                requesting(data, thread_pool, scratch, progress, **reading)
            )
            request.needed_columns = scores.needed_columns
            incoming = Incoming(request, transpose)
            require_most_variants(recipe, model, incoming.matrix.genotypes, request.path)
            count = scores.add_file(incoming, progress)
            rows = _with_given(scratch_rows(incoming, request, count), given, saved)
            _require_suitable(rows, saved, run)
            carried = incoming.matrix.carried
            facts = {n: v for n, v in request.account.facts.items() if n in _FACTS}
        if curves:
            require_strata(recipe, rows)
        scored, left_out = scores.paired_with(rows), rows.read_left_out()
        lam = model.lam if saved.options.has_lam else None
        report: dict[str, Any] = {"rows": rows.count, "lam": lam}
        if _has_known_targets(scored):
            report |= _quality(saved, scored, scores.spare_bytes, progress)
        elif not (file or keeps_arrays):
            name = data if is_place(data) else "the data"
            raise InputError(f"{name} has no targets to compare with: give --out FILE, or --target")
        if file:
            predictions.write(file, scored, carried, thread_pool, progress)
        report |= {"rows_left_out": len(left_out)} if len(left_out) else {}
        report |= facts | ({"left_out": left_out} if keeps_arrays and len(left_out) else {})
        arrays = predictions.arrays(scored) if keeps_arrays else {}
        if carried and keeps_arrays:
            whole = next(carried.pieces([rows.count + len(left_out)]))
            arrays["carried"] = whole.take(np.delete(np.arange(len(whole)), left_out))
        return report | {"out": out and str(out)} | arrays


def _curves(saved: Checkpoint, model: FittedModel, times: np.ndarray, run: Place) -> Curves:
    if not saved.options.loss_class.is_survival:
        raise InputError(f"--times is for --loss cox, but {run} has --loss {saved.options.loss}")
    if not saved.baseline:
        raise InputError(
            f"{run} has no baseline hazard for --times, since it is unfinished or an earlier "
            "release finished it: give `pcdm resume`, with a new --tol if it has converged"
        )
    if model.lam != require_model(saved, run).lam:
        raise InputError(
            f"{run} keeps the baseline hazard of its chosen lambda alone: for --times at another, "
            f"give `pcdm solve --lam {model.lam}`"
        )
    if len(np.unique(times)) < len(times):
        raise InputError("--times lists a time twice")
    return Baseline(**saved.baseline).at(times)


def _is_problem(data: Any) -> bool:
    """Whether it is a problem, or the folder of one, even if that is incomplete."""
    if not is_place(data):
        is_source = isinstance(data, list | tuple) or hasattr(type(data), "columns")
        return isinstance(data, Problem) or not is_source
    return any(Path(data, name).exists() for name in (MANIFEST, *ARRAYS))


def _with_given(rows: Rows, given: dict[str, Any], saved: Checkpoint) -> Rows:
    """Return the rows with any weights and offsets that were given apart from the data."""
    axis = Axis.of_rows(rows)
    if (weights := given.get("sample_weights")) is not None:
        rows = rows.replaced(weights=read_factors("sample_weights", weights, axis))
    if (offset := given.get("offset")) is not None:
        rows = rows.replaced(offset=read_offset(offset, axis, saved.outputs))
    return rows


def _require_suitable(rows: Rows, saved: Checkpoint, run: Place) -> None:
    assert saved.recipe
    require_offsets(saved.recipe, rows, run)
    if rows.targets:
        require_like_targets(rows, saved)


def _has_known_targets(scored: ScoredRows) -> bool:
    rows = scored.rows
    return bool(rows.targets) and any(rows.read(span).weights.any() for span in scored.slabs())


def _measures_to_report(saved: Checkpoint) -> list[str]:
    """Return those of the loss's measures that tell something of their own."""
    loss = saved.options.loss_class
    names = set(loss.measures)
    if saved.classes or loss.is_multilabel:
        names -= {"mse", "mae"} | ({"auc"} if len(saved.classes or ()) > 2 else set())
    elif loss.measures[0] != "deviance":
        names.remove("deviance")
    return [name for name in MEASURES if name in names]


def _quality(
    saved: Checkpoint, scored: ScoredRows, spare_bytes: int, progress: Progress
) -> dict[str, Any]:
    loss, rows, names = saved.options.loss_class, scored.rows, []
    for name in _measures_to_report(saved):
        if (shortage := bytes_to_measure(name, loss, rows.count, rows) - spare_bytes) > 0:
            progress.warn(
                f"note: the {name} is left out, since it takes all the rows at once: give "
                f"{format_size(shortage, True)} more --memory"
            )
        else:
            names.append(name)
    _warn_of_unknown_classes(saved.classes, scored, progress)
    found, report = (
        measures(names, saved.options, scored, saved.classes, -math.inf, spare_bytes),
        dict[str, Any](),
    )
    for name in names:
        value, weight = found[name]
        if name == "error" and value is not None:
            weight *= saved.outputs if loss.is_multilabel else 1
            errors = value * weight
            is_whole = math.isclose(errors, round(errors), rel_tol=1e-12)
            errors = round(errors) if is_whole else errors
            report = {"accuracy": (weight - errors) / weight, "errors": errors} | report
        else:
            report[_REPORTED.get(name, name)] = value if math.isfinite(value or 0.0) else None
    return report


def _warn_of_unknown_classes(
    classes: list[float] | None, scored: ScoredRows, progress: Progress
) -> None:
    count = 0
    for seen in map(scored.rows.read, scored.slabs() if classes else ()):
        count += int(np.isin(seen.targets[seen.weights > 0], classes or [], invert=True).sum())
    if count:
        progress.warn(
            f"warning: {count:,} of the {scored.rows.count:,} rows have labels that the training "
            "data lacks, and count as wrong"
        )
