"""Where a fit begins: as near zero as the bounds allow, or at the x of --init."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint, digest_of
from pcdm_ooc.checkpointing.fits import Fit, Pieces, Series, fits_of, joint_pieces
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.text import listed
from pcdm_ooc.formats.weights import read_numbers
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.pieces import NO_NONZEROS, Piece, joined, nonzeros_of, renumbered
from pcdm_ooc.progress import tell
from pcdm_ooc.results.curves import require_model
from pcdm_ooc.results.folder import RunFolder, require_run
from pcdm_ooc.results.models import FittedModel
from pcdm_ooc.results.result import Result
from pcdm_ooc.solvers.base import ITEMS_A_PIECE
from pcdm_ooc.storage.labels import read_classes
from pcdm_ooc.storage.problem import Problem


def feasible_x(start: Checkpoint, cols: int, guess: Pieces = tuple) -> Iterator[Piece]:
    """Yield a user's x as the methods need it: within the bounds, and in the groups' order."""
    if start.is_dual:  # its x is another thing
        return
    order, (lower, upper) = start.grouping.order if start.grouping else None, start.box
    if order is not None:
        yield renumbered(joined(guess()), np.argsort(order), start.outputs)
    elif np.any(lower > 0) or np.any(upper < 0):
        numbers, values = joined(guess())
        for span in spans(cols * start.outputs, ITEMS_A_PIECE):
            x, places = np.zeros(span.stop - span.start), np.arange(span.start, span.stop)
            inside = slice(*np.searchsorted(numbers, [span.start, span.stop]))
            x[numbers[inside] - span.start] = values[inside]
            yield nonzeros_of(x.clip(*start.box_of(places)), span.start)
    else:
        for numbers, values in guess():
            places, values = nonzeros_of(values.clip(*start.box_of(numbers)))
            yield numbers[places], values


def extrapolated(
    older: Iterable[Piece],
    latest: Iterable[Piece],
    reach: float,
    box_of: Callable[[np.ndarray], tuple[Any, Any]],
) -> Iterator[Piece]:
    """Go on by `reach` times the last move, as a path is nearly straight; but not across zero."""
    older, held = iter(older), NO_NONZEROS
    for numbers, values in (piece for piece in latest if len(piece[0])):
        while not (len(held[0]) and held[0][-1] >= numbers[-1]) and (more := next(older, None)):
            is_left = held[0] >= numbers[0]
            held = joined([(held[0][is_left], held[1][is_left]), more])
        _, places, older_places = np.intersect1d(
            numbers, held[0], assume_unique=True, return_indices=True
        )
        ahead = (1 + reach) * values
        ahead[places] -= reach * held[1][older_places]
        ahead = np.where(ahead * values > 0, ahead, 0.0).clip(*box_of(numbers))
        places, values = nonzeros_of(ahead)
        yield numbers[places], values


def rescaled_dual(
    pieces: Pieces, earlier_lam: float, lam: float, weights: np.ndarray | None
) -> Iterator[Piece]:
    """Yield a dual's x as it should be at another lambda, since its bounds go as 1 / lambda."""
    for rows, values in pieces():
        most = 1 / lam * (1.0 if weights is None else weights[rows])
        yield rows, np.clip(values * (earlier_lam / lam), -most, most)


@contextlib.contextmanager
def _opened(init: Any, recipe: Recipe) -> Iterator[tuple[Checkpoint | None, list[Fit]]]:
    """Yield the coefficients of --init in the recipe's columns, and any run that they are from."""
    if not isinstance(init, str | os.PathLike):
        x = init.x if isinstance(init, Result) else init
        yield None, [Fit(tuple, 0.0)] if init is None else _fits_in(x, recipe.cols)
        return
    require_run(Path(init))
    with RunFolder(Path(init), tell).newest_checkpoint() as earlier:
        fits = require_model(earlier, init).fits
        if (places := _places_by_name(earlier.recipe or recipe, recipe)) is None:
            _require_width((earlier.recipe or recipe).cols, recipe.cols)
        else:
            fits = [dataclasses.replace(fit, pieces=[_moved(fit, places)].copy) for fit in fits]
        yield earlier, fits


def _places_by_name(old: Recipe, new: Recipe) -> np.ndarray | None:
    """Return each old column's new number, or -1. None means that they go by their places."""
    if not (old.names and new.names) or old.names == new.names:
        return None
    numbers = {name: number for number, name in enumerate(new.names)}
    places = np.array([numbers.get(name, -1) for name in old.names])
    are_unique = len(numbers) == new.cols and len(set(old.names)) == old.cols
    if are_unique and places.max() < 0 and old.cols != new.cols:
        raise InputError(
            f"--init has none of the problem's columns, such as {listed(new.names[:3])}"
        )
    return places if are_unique and places.max() >= 0 else None


def _moved(fit: Fit, places: np.ndarray) -> Piece:
    numbers, values = joined(fit.pieces())
    is_kept = places[numbers] >= 0
    return renumbered((numbers[is_kept], values[is_kept]), places)


def _paired_outputs(
    fits: list[Fit], earlier: Checkpoint, start: Checkpoint, problem: Problem
) -> list[Fit]:
    """Return a fit for each of several classes or named targets. A new one starts from zero."""
    old, new = earlier.recipe, start.recipe
    if (
        not (old and new and fits[1:])
        or bool(earlier.classes) != start.options.loss_class.is_classifier
    ):
        return fits
    names = FittedModel(None, fits).output_names(old)
    wanted: list[Any] = new.target_names(start.outputs)
    if earlier.classes:
        wanted = list(map(new.label_of, read_classes(start.rows_of(problem))))
    if set(wanted).isdisjoint(names) or len(start.labels_to_fit(wanted)) * start.outputs == 1:
        return fits
    known = dict(zip(names, fits, strict=True))
    return [known.get(name, Fit(tuple, 0.0)) for name in wanted]


def digest_of_init(init: Any, recipe: Recipe) -> str:
    """Return a digest of the coefficients that a run starts from."""
    with _opened(init, recipe) as (_, fits):
        pieces = (piece for fit in fits for piece in fit.pieces())
        return digest_of(np.column_stack(piece).astype(float) for piece in pieces)


@contextlib.contextmanager
def started_from(init: Any, start: Checkpoint, problem: Problem) -> Iterator[Checkpoint]:
    """Yield the start from `init`: a run's folder, a `Result`, x, a row for each class, or None."""
    with _opened(init, start.recipe or Recipe.of(problem)) as (earlier, fits):
        fits = _paired_outputs(fits, earlier, start, problem) if earlier else fits
        if start.outputs > 1 and init is not None:
            require_guesses(len(fits), start.outputs)
            fits = [Fit(functools.partial(joint_pieces, fits), 0.0)]
        if start.is_dual and init is not None:
            yield _from_dual(earlier, start)
        elif len(fits) > 1:
            guesses = [dataclasses.replace(fit, step=0) for fit in fits]
            yield dataclasses.replace(start, series=Series(guesses=guesses))
        else:
            yield dataclasses.replace(
                start, pieces=functools.partial(feasible_x, start, problem.cols, fits[0].pieces)
            )


def require_guesses(given: int, needed: int) -> None:
    if given != needed:
        raise InputError(
            f"--init has {given} sets of coefficients, but this problem needs {needed}"
        )


def _require_width(found: int, cols: int) -> None:
    if found != cols:
        raise InputError(f"--init has {found:,} columns, but the problem has {cols:,}")


def _fits_in(x: Any, cols: int) -> list[Fit]:
    from scipy import sparse  # slow to import

    try:
        rows = sparse.csr_array(
            (x if sparse.issparse(x) else np.asarray(x)).reshape(-1, np.shape(x)[-1]), copy=True
        )
    except (TypeError, ValueError, IndexError):
        raise InputError("init takes a run's folder, a Result or an array of numbers") from None
    _require_width(rows.shape[1], cols)
    rows.sum_duplicates()
    rows.data = read_numbers("init", rows.data)
    return fits_of(rows)


def _from_dual(earlier: Checkpoint | None, start: Checkpoint) -> Checkpoint:
    is_same_data = earlier is not None and earlier.problem_identity == start.problem_identity
    loss = start.options.loss
    is_alike = (
        earlier
        and earlier.options.loss_class.is_classifier == start.options.loss_class.is_classifier
    )
    if not (earlier and is_same_data and is_alike and earlier.is_dual) or earlier.series:
        raise InputError(
            f"--loss {loss} is solved through its dual, so --init must be the folder of a "
            f"{'two-class ' * start.options.loss_class.is_classifier}{loss} run on the same problem"
        )
    weights, lam = start.weights.sample_weights, start.lam or 1.0
    return dataclasses.replace(
        start,
        pieces=functools.partial(rescaled_dual, earlier.pieces, earlier.lam or lam, lam, weights),
        solution=earlier.solution,
        intercept=earlier.intercept * bool(start.options.intercept),
    )
