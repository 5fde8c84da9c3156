"""Each cell of the table in docs/combinations.md is accepted or refused, as the table says."""

import itertools
import random
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import pcdm_ooc
from pcdm_ooc.machine.signals import StopRequest
from pcdm_ooc.objectives.registry import LOSSES, PENALTIES
from pcdm_ooc.runs.launch import solving
from pcdm_ooc.solvers.needs import METHODS
from pcdm_ooc.solving import placement
from pcdm_ooc.solving.driver import Driver
from support import ROOT, random_calls, write_bed

PAGE = (ROOT / "docs/combinations.md").read_text()
SEVERAL, DISTRIBUTED = "several targets", "--distributed"
MODELS, ALL_METHODS = [*LOSSES, SEVERAL], ["auto", *METHODS]
STORED = ["sparse", "pattern", "sparse + pattern", "genotypes", "dense + genotypes"]
STORED += ["dense", "dense + sparse", "dense + pattern"]
LAYOUTS = [*STORED, "array"]
ROWS, COLS = 40, 8


def names_in(text):
    return re.findall(r"`([^`]+)`", text) + [SEVERAL] * (SEVERAL in text)


def names_after(words):
    """Return the names in the rest of the page's sentence that has these words."""
    return names_in(re.search(rf"{re.escape(words)}([^.]*)\.", PAGE)[1])


def read_table():
    """Return whether each (loss, penalty, method or --distributed) is said to work."""
    lines = (line for line in PAGE.splitlines() if line.startswith("| "))
    heading, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    table, losses, penalties = {}, [], []
    for loss_cell, penalty_cell, layout_cell, *cells in rows:
        assert layout_cell == "any"
        losses = names_in(loss_cell) or losses
        if penalty_cell == "any other":
            penalties = [name for name in PENALTIES if name not in penalties]
        else:
            penalties = names_in(penalty_cell) or names_after(f"The *{penalty_cell}*")
        for title, cell in zip(heading[3:], cells, strict=True):
            for key in itertools.product(losses, penalties, names_in(title)):
                assert key not in table
                table[key] = {"yes": True, "no": False}[cell]
    return table


TABLE = read_table()


def make_problem(folder, layout, kind):
    """Two whole numbers serve as classes, counts, amounts and times alike."""
    rng = np.random.default_rng(0)
    b, other = rng.integers(1, 3, (2, ROWS)).astype(float)
    b -= kind == "multilabel"
    if "genotypes" in layout:
        write_bed(folder / "cohort", random_calls(rng, ROWS, COLS))
        b += 2 * (kind != "multilabel")
        lines = (f"f p{k} {b[k]} {other[k] + 2} 1 {rng.normal()}\n" for k in range(ROWS))
        (traits := folder / "traits.txt").write_text("FID IID b c seen age\n" + "".join(lines))
        return pcdm_ooc.import_file(
            folder / "cohort.bed",
            folder / "problem",
            target=f"{traits}:{'b,c' if kind == SEVERAL else 'b'}",
            event=f"{traits}:seen" if kind == "cox" else None,
            covariates=f"{traits}:age" if "dense" in layout else None,
            quiet=True,
        )
    last_share = {"dense": 1, "dense + pattern": 0.45}.get(layout, 0.3)
    shares = np.repeat([1 if "dense" in layout else 0.3, last_share], COLS // 2)
    A = rng.normal(size=(ROWS, COLS)) * (rng.random((ROWS, COLS)) < shares)
    ones = slice(COLS // 2 * ("+" in layout) if "pattern" in layout else COLS, None)
    A[:, ones] = A[:, ones] != 0
    targets = {"b": np.column_stack([b, other]) if kind == SEVERAL else b}
    targets |= {"event": np.ones(ROWS)} if kind == "cox" else {}
    if layout == "array":
        return pcdm_ooc.Problem.from_arrays(A, **targets)
    A = sparse.csc_array(A)
    arrays = {"data": A.data, "indices": A.indices, "indptr": A.indptr, "shape": A.shape}
    np.savez(folder / "data.npz", **arrays, **targets, format="csc")
    return pcdm_ooc.import_file(folder / "data.npz", folder / "problem", quiet=True)


@pytest.fixture(scope="module")
def problem_for(tmp_path_factory):
    made = {}

    def problem_for(loss, layout):
        key = layout, loss if loss in ("cox", "multilabel", SEVERAL) else "one target"
        if key not in made:
            made[key] = make_problem(tmp_path_factory.mktemp("combinations"), *key)
            assert layout == "array" or pcdm_ooc.info(made[key].path)["layout"] == layout
        return made[key]

    return problem_for


def options_for(loss, penalty, method):
    needs = {"box": {"lower": -1, "upper": 1}, "none": {}}.get(penalty, {"lam": 1})
    groups = {"groups": 1} if "group" in penalty else {}
    loss = "square" if loss == SEVERAL else loss
    return {"loss": loss, "penalty": penalty, "method": method, "threads": 1, **needs, **groups}


class Accepted(Exception):
    """The run has passed the checks at its start."""


@pytest.fixture
def is_accepted(monkeypatch):
    """Start a real run, and stop it before it reads a column or compiles a solver's kernel."""

    def stop(*_):
        raise Accepted

    monkeypatch.setattr(Driver, "run", stop)
    monkeypatch.setattr(placement, "binding_warnings", lambda *_: [])

    def is_accepted(problem, options, leader=None):
        with (
            pytest.raises((Accepted, pcdm_ooc.InputError)) as ending,
            solving(problem, None, options, StopRequest(), quiet=True, leader=leader),
        ):
            pass
        return ending.type is Accepted

    return is_accepted


def test_the_table_has_every_loss_penalty_and_method():
    assert TABLE.keys() == set(itertools.product(MODELS, PENALTIES, [*ALL_METHODS, DISTRIBUTED]))


def cases(layouts):
    """Yield each penalty with each method. Both meet every layout, in turn."""
    for (i, penalty), (k, method) in itertools.product(*map(enumerate, (PENALTIES, ALL_METHODS))):
        yield penalty, method, layouts[(i + k) % len(layouts)]


@pytest.mark.parametrize("loss", MODELS)
def test_one_process_takes_what_the_table_says(loss, problem_for, is_accepted):
    for penalty, method, layout in cases(LAYOUTS):
        found = is_accepted(problem_for(loss, layout), options_for(loss, penalty, method))
        assert found == TABLE[loss, penalty, method], (penalty, method, layout)


@pytest.mark.parametrize("loss", MODELS)
def test_ranks_take_what_the_table_says(loss, problem_for, is_accepted):
    leader = SimpleNamespace(size=2, cores=1, neighbours=2)
    methods = names_after("takes only the methods")
    for penalty, method, layout in cases(STORED):
        said = TABLE[loss, penalty, method] and (
            TABLE[loss, penalty, DISTRIBUTED] or method == "slabs"
        )
        found = is_accepted(problem_for(loss, layout), options_for(loss, penalty, method), leader)
        assert found == (said and method in methods), (penalty, method, layout)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_sample_of_the_accepted_cells_converges(layout, problem_for):
    accepted = sorted(key for key, works in TABLE.items() if works and key[2] != DISTRIBUTED)
    loss, penalty, method = cell = random.Random(layout).choice(accepted)
    options = options_for(loss, penalty, method)
    result = pcdm_ooc.solve(problem_for(loss, layout), **options, tol=1e-4, quiet=True)
    assert result.status == "converged", cell
