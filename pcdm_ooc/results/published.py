"""Open a run's model for use outside the run, or write it to a file."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats import exporting
from pcdm_ooc.formats.reading import names_in
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.spreadsheets import as_text, cell_of
from pcdm_ooc.formats.text import shown
from pcdm_ooc.machine.files import Place, make_folder, written_aside
from pcdm_ooc.matrices.pieces import dense_from
from pcdm_ooc.progress import tell
from pcdm_ooc.quantities import parse_real
from pcdm_ooc.results.curves import require_model
from pcdm_ooc.results.folder import RunFolder, is_run, require_run
from pcdm_ooc.results.model_json import as_json
from pcdm_ooc.results.models import FittedModel
from pcdm_ooc.results.sql.model import as_sql
from pcdm_ooc.storage.manifest import MANIFEST
from pcdm_ooc.storage.problem import Problem

_JSON, _SQL, _SCORE = ".json", ".sql", ".score"
_UNNAMED = "."


@contextlib.contextmanager
def opened_model(
    run: Place, lam: float | str | None
) -> Iterator[tuple[Checkpoint, Recipe, FittedModel]]:
    """Open a run, and yield its checkpoint, its recipe, and the model chosen or at `lam`."""
    require_run(Path(run))
    with RunFolder(Path(run), tell).newest_checkpoint() as saved:
        wanted = None if lam is None else parse_real("lam", lam, zero_allowed=True)
        model = require_model(saved, run, wanted)
        if (status := saved.result["status"] if saved.result else "unfinished") != "converged":
            tell(f"warning: {run} has not converged ({status}), so its model is rough")
        assert saved.recipe is not None
        yield saved, saved.recipe, model


def export_file(
    source: Problem | Place,
    file: Place,
    *,
    target: Place | None = None,
    sample_weights: Place | None = None,
    offset: Place | None = None,
    lam: float | str | None = None,
    carry: str | Sequence[str] | None = None,
    force: bool = False,
    memory: int | str | None = None,
    threads: int | str | None = None,
    quiet: bool = False,
) -> None:
    """Write a problem in another format, or a run's model as CSV, JSON or SQL.

    Parameters
    ----------
    source : Problem or path
        A problem, its folder, or a run's folder.
    file : path
        The file to write. For a problem, the extension gives the format: .svm, .mtx or .npz, and
        text may add .gz, .bz2 or .xz. For a run, it is .csv for the coefficients; .json for
        those with the recipe; .sql for a query that predicts from a table named "data"; or for a
        run on genotypes, .score, which `plink --score` reads.
    target : path, optional
        A text file for a problem's targets alone, one on each line.
    sample_weights, offset : path, optional
        Such files for its weights and its offsets. A problem that has either needs its file,
        unless it is written as .npz.
    lam : float, optional
        Which model of a path to write. The default is the one that the run chose.
    carry : str or list of str, optional
        Columns of the table, such as an identifier, that the SQL gives before its predictions.
    force : bool, default=False
        Replace files that exist.
    memory : int or str, optional
        A memory budget, in bytes or as text such as "8G". The default is what this job may use.
    threads : int, optional
        How many threads to run. The default is one for each usable core.
    quiet : bool, default=False
        Show no progress.

    Examples
    --------
    >>> from pcdm_ooc import Problem, export_file, solve
    >>> problem = Problem.from_arrays([[1, 0], [0, 2]], [3, 0.25])
    >>> _ = solve(problem, "run", lam=1, quiet=True)
    >>> export_file("run", "coefficients.csv")
    >>> from pathlib import Path
    >>> print(Path("coefficients.csv").read_text(), end="")
    column,name,coefficient
    0,0,2.0
    """
    vectors = {"target": target, "sample_weights": sample_weights, "offset": offset}
    if carry and Path(file).suffix.lower() != _SQL:
        raise InputError(f"--carry is for a model that is written as {_SQL}")
    if not isinstance(source, str | Path) or not _is_run_alone(Path(source)):
        if lam is not None:
            raise InputError("--lam is for a run's coefficients, not for a problem")
        exporting.export_problem(source, Path(file), vectors, force, memory, threads, quiet)
        return
    if (path := Path(file)).suffix.lower() not in (".csv", _JSON, _SQL, _SCORE) or any(
        vectors.values()
    ):
        raise InputError(
            f"{source} is a run: its model goes to a .csv, {_JSON}, {_SQL} or {_SCORE}, without "
            "--target, --sample-weights or --offset"
        )
    exporting.require_free([path], force)
    with (
        opened_model(source, lam) as (saved, recipe, model),
        make_folder(path.parent),
        written_aside(path) as aside,
        open(aside, "w", encoding="utf-8", errors="backslashreplace", newline="") as out,
    ):
        if path.suffix.lower() == _SCORE:
            out.writelines(_score_lines(model, recipe, (lambda _: None) if quiet else tell))
        elif path.suffix.lower() == _JSON:
            out.write(as_json(saved, recipe, model))
        elif path.suffix.lower() == _SQL:
            out.write(as_sql(saved, recipe, model, names_in(carry, [])))
        else:
            out.writelines(_lines(model, recipe, bool(saved.options.intercept)))


def _is_run_alone(folder: Path) -> bool:
    return is_run(folder) and not (folder / MANIFEST).exists()


def _lines(model: FittedModel, recipe: Recipe, has_intercept: bool) -> Iterator[str]:
    """The nonzeros. A column without a name goes by its index in the user's file."""
    is_many, kind = len(model.fits) > 1, "target" if model.fits[0].label is None else "class"
    name_of, alleles = recipe.namer(), _counted_alleles(recipe)
    end = "," * bool(alleles)
    yield f"{kind}," * is_many + "column,name,coefficient" + ",allele" * bool(alleles) + "\n"
    for fit, output in zip(model.fits, model.output_names(recipe), strict=True):
        start = f"{cell_of(output)}," * is_many
        if has_intercept:
            yield f"{start},(intercept),{fit.intercept!r}{end}\n"
        for numbers, values in fit.pieces():
            for number, value in zip(numbers.tolist(), values.tolist(), strict=True):
                allele = cell_of(alleles[number]) if alleles else ""
                yield f"{start}{number},{cell_of(name_of(number))},{value!r}{end}{allele}\n"


def _counted_alleles(recipe: Recipe) -> list[str]:
    """For each column of a problem of genotypes. A covariate has none."""
    if not (known := recipe.known_encoding) or known.alleles is None:
        return []
    return [""] * len(known.numbers) + [alleles.partition(" ")[0] for alleles in known.alleles]


def _score_lines(model: FittedModel, recipe: Recipe, say: Callable[[str], None]) -> Iterator[str]:
    """A variant, its allele, and its coefficient in each fit, between tabs."""
    if not (alleles := _counted_alleles(recipe)):
        raise InputError(f"a {_SCORE} file is for a run on PLINK genotypes: use .csv")
    names, fits = recipe.names or [], [dense_from(fit.pieces(), recipe.cols) for fit in model.fits]
    outputs = model.output_names(recipe) if fits[1:] else ["coefficient"]
    headings = ("_".join(str(output).split()) for output in outputs)
    yield "\t".join(["variant", "allele", *map(as_text, headings)]) + "\n"
    counts, used = Counter(names), np.flatnonzero(np.any(fits, axis=0)).tolist()
    for number in filter(alleles.__getitem__, used):
        if (name := names[number]) == _UNNAMED:
            raise InputError(
                "the model has a variant without a name, so PLINK could not score it: name the "
                "cohort's variants, as with plink --set-missing-var-ids, and import it again"
            )
        if counts[name] > 1:
            raise InputError(
                f"several variants are named {shown(name)}, so PLINK could not score them"
            )
        cells = [as_text(name), as_text(alleles[number]), *(repr(x.item(number)) for x in fits)]
        yield "\t".join(cells) + "\n"
    if not alleles[0] or any(fit.intercept for fit in model.fits):
        say("a score has only the variants: export a .csv for the intercept and any covariates")
