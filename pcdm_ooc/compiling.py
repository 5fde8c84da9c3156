"""Compile ahead of time, by making small fits of each kind that users are likely to ask for."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from scipy import sparse

import pcdm_generator
from pcdm_ooc import api
from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError, ResourceError
from pcdm_ooc.formats.importing import import_file
from pcdm_ooc.machine import code_cache
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.dense import Dense
from pcdm_ooc.matrices.genotypes import CALLS_A_BYTE, Genotypes
from pcdm_ooc.matrices.pattern import Pattern
from pcdm_ooc.matrices.sparse import Sparse
from pcdm_ooc.objectives.losses.traits import LossTraits
from pcdm_ooc.objectives.registry import GROUP, LOSSES, SPARSE_GROUP, loss_class
from pcdm_ooc.options.conflicts import refuse_conflicts
from pcdm_ooc.options.declared import Options
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import parse_choice
from pcdm_ooc.results.published import export_file
from pcdm_ooc.runs.intake import require_a_method
from pcdm_ooc.storage.conversion import checked_matrix
from pcdm_ooc.storage.manifest import EVENTS
from pcdm_ooc.storage.problem import Problem

PENALTIES = ("l1", "l2", "elastic-net", GROUP, SPARSE_GROUP)
_LAYOUTS = [layout.name for layout in (Sparse, Dense, Pattern, Genotypes)]
_METHODS = ("auto", "blockwise", "gram")
_ROWS, _COLS = 120, 40
_FEW_EPOCHS = 30  # enough to reach each kind of step


def compile_kernels(
    loss: str | None = None,
    penalty: str | None = None,
    layout: str = "sparse,dense",
    shared: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Fill the cache for those losses, penalties and layouts. Each is a list with commas."""
    objectives = list(
        _objectives(_chosen("loss", loss, list(LOSSES)), _chosen("penalty", penalty, PENALTIES))
    )
    layouts = _chosen("layout", layout, _LAYOUTS)
    if not objectives:
        raise InputError(f"--loss {loss} needs --penalty l2")
    with (
        code_cache.filling_installation() if shared else contextlib.nullcontext(),
        Progress("compile", quiet=quiet) as progress,
    ):
        if (folder := code_cache.cache_folders()[0]) is None:
            raise ResourceError("no folder can hold compiled code: set NUMBA_CACHE_DIR")
        fits = [
            (objective, problem)
            for objective in objectives
            for problem in _problems(loss_class(objective["loss"]), layouts)
        ]
        for done, (objective, problem) in enumerate(fits):
            progress.show(done / len(fits), "--loss {loss} --penalty {penalty}".format(**objective))
            _fit(problem, objective)
        _use_files()
        return {"folder": str(folder), "kernels": len(list(folder.glob("*-*")))}


def _chosen(name: str, words: str | None, known: Sequence[str]) -> Sequence[str]:
    if words is None:
        return known
    return [parse_choice(name, word.strip(), known) for word in words.split(",")]


def _objectives(losses: Sequence[str], penalties: Sequence[str]) -> Iterator[dict[str, Any]]:
    for loss, penalty in itertools.product(losses, penalties):
        if loss_class(loss).is_smooth or penalty == "l2":
            groups = 2 if penalty in (GROUP, SPARSE_GROUP) else None
            yield {"loss": loss, "penalty": penalty, "groups": groups}


def _problems(loss: type[LossTraits], layouts: Sequence[str]) -> list[Problem]:
    """Return small problems in float32 and float64, whose correlated columns make sweeps slow."""
    rng = np.random.default_rng(0)
    table = rng.standard_normal((_ROWS, _COLS)) + 2 * rng.standard_normal((_ROWS, 1))
    scores = table[:, 0] - table[:, 1] + rng.standard_normal(_ROWS)
    # Two whole numbers serve as classes, counts and times alike.
    least = 0.0 if loss.is_multilabel else 1.0
    targets, events = least + (scores > 0), np.ones(_ROWS) if loss.is_survival else None
    companions = {} if events is None else {EVENTS: events.astype(np.int8)}
    matrices = [matrix for name in layouts for matrix in _matrices(name, table)]
    return [Problem._of_columns(matrix, targets, companions) for matrix in matrices]


def _matrices(layout: str, table: np.ndarray) -> Iterator[Matrix]:
    if layout == Genotypes.name:
        calls = np.split(np.digitize(table.T, [-1, 1]).astype(np.uint8), CALLS_A_BYTE, axis=1)
        packed = np.bitwise_or.reduce([quarter << 2 * k for k, quarter in enumerate(calls)])
        yield Genotypes.of(_ROWS, np.empty(0), packed.ravel(), np.ones(_COLS))
        return
    for typed_table in (table.astype(np.float32), table):
        if layout == Dense.name:
            yield Dense.of_table(typed_table)
        else:
            *places, values = cast(Sparse, checked_matrix(sparse.csc_array(typed_table))[0])
            yield (
                Sparse.of(*places, values)
                if layout == Sparse.name
                else Pattern.of(*places, values[:-_ROWS])
            )


def _can_fit(method: str, loss: str) -> bool:
    """Return True if a run would accept that method for that loss."""
    options = Options().changed({"loss": loss, "method": method})
    try:
        refuse_conflicts(options)
        require_a_method(Checkpoint("", [], options, lam=None), is_distributed=False)
    except InputError:
        return False
    return True


def _fit(problem: Problem, objective: dict[str, Any]) -> None:
    loss = loss_class(objective["loss"])
    intercepts = (False,) if loss.is_survival else (False, True)
    methods = [name for name in _METHODS if _can_fit(name, objective["loss"])]
    for intercept, method in itertools.product(intercepts, methods):
        options: dict[str, Any] = objective | {"intercept": intercept, "method": method}
        api.solve(problem, lam=1, max_epochs=_FEW_EPOCHS, quiet=True, **options)
        api.path(problem, lams=[2, 1], folds=2, max_epochs=6 * _FEW_EPOCHS, quiet=True, **options)


def _use_files() -> None:
    """Compile the kernels that generate, check, write and read files."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        problem = pcdm_generator.generate(scratch / "generated", 1000, quiet=True)
        for method in ("auto", "async"):
            api.solve(problem, scratch / method, method=method, quiet=True)
        export_file(problem, scratch / "problem.svm", quiet=True)
        import_file(scratch / "problem.svm", scratch / "imported", quiet=True)
