"""Paths for several classes, counts and survival times: against peers, and killed beyond memory."""

import argparse
import functools
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import pcdm_ooc
from benchmarks import contestant, shapes
from benchmarks.harness import print_table, run_pcdm
from benchmarks.peers import python_for
from benchmarks.race import DEFAULT, TUNED, Judge, race
from benchmarks.real import JUDGES_TOL
from benchmarks.standings import sum_up
from pcdm_ooc.experiments.synthetic import RCV1, batches
from pcdm_ooc.quantities import flag, format_size, parse_count

_TEXT_ROWS, _DENSE_SHAPE, _CLICKS_ROWS = 140_000, (20_000, 500), 720_000  # 1e7 nonzeros each
_PATH = {"n_lams": 20, "min_ratio": 0.01}  # glmnet's own ratio for wide data
PEERS = {
    ("multinomial", "l1"): ("glmnet", "scikit-learn"),
    ("multinomial", "group"): ("adelie", "glmnet"),
    ("poisson", "l1"): ("glmnet", "adelie", "glum", "skglm"),
    ("cox", "l1"): ("glmnet", "adelie", "skglm"),
}
"""Those that have the model. adelie always groups the classes."""
_SHAPES = ("text", "dense", "clicks")
_CENTRES, _CENTRE_COUNT, _CENTRES_COLS = "centres", 20, 50
_KILLS = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, usual = parser.add_argument, [f"{loss}=text" for loss in ("poisson", "cox")]
    text = f"LOSS=DATA or multinomial-group=DATA, where DATA is a file or {', '.join(_SHAPES)}"
    text += f"; or cox={_CENTRES}:ROWS, with strata and heavy ties"
    add("cases", nargs="*", default=usual, help=text)
    add("--killed", action="store_true", help="instead of racing, kill and resume beyond memory")
    add("--environments", type=Path, help="where to keep the peers installed (default: scratch)")
    add("--repeats", type=int, default=3, help="three times as many for short solves")


def _matrix(shape: str, rng: np.random.Generator) -> Any:
    if shape == "text":
        return sparse.vstack([part for part, _ in batches(RCV1, _TEXT_ROWS, 0)], format="csc")
    return (
        shapes.tall(rng, *_DENSE_SHAPE)[0]
        if shape == "dense"
        else shapes.clicks(rng, _CLICKS_ROWS)[0]
    )


def generated(loss: str, shape: str) -> tuple[Any, np.ndarray, np.ndarray | None]:
    """A, b and any events, from a model that uses a tenth of the columns."""
    A = _matrix(shape, rng := np.random.default_rng(0))
    scores = shapes.scores(rng, A, A.shape[1] // 10)
    if loss == "poisson":
        return A, 1.0 * rng.poisson(np.exp(scores.clip(max=5))), None
    if loss == "multinomial":
        table = np.array([scores, *(shapes.scores(rng, A, A.shape[1] // 10) for _ in range(4))])
        return A, 1.0 * (2 * table + rng.gumbel(size=table.shape)).argmax(axis=0), None
    times, ends = rng.exponential(np.exp(-scores)), rng.exponential(2, len(scores))
    return A, np.ceil(365 * np.minimum(times, ends)), times <= ends  # days, so many are tied


def _save_centres(folder: Path, rows: int) -> None:
    """Patients in strata that differ in their hazards and their mix, followed for 120 months."""
    A = shapes.tall(rng := np.random.default_rng(0), rows, _CENTRES_COLS)[0]
    strata = rng.integers(0, _CENTRE_COUNT, rows)
    A += rng.normal(0, 0.3, (_CENTRE_COUNT, _CENTRES_COLS))[strata]
    scores = shapes.scores(rng, A, _CENTRES_COLS // 3) + rng.normal(0, 0.5, _CENTRE_COUNT)[strata]
    times, ends = rng.exponential(100 * np.exp(-scores)), rng.uniform(0, 120, rows)
    shapes.save(folder, A, np.ceil(np.minimum(times, ends)), times <= ends)
    np.save(folder / "strata.npy", strata)


def _killed_run(folder: Path, options: dict[str, Any]) -> tuple[object, ...]:
    """A path in memory; and then in a quarter of the matrix's, with kills along the way."""
    words = [
        word for name, own in options.items() for word in (flag(name), own) if word is not True
    ]
    whole = run_pcdm("path", folder, "--out", folder / "whole", *words)
    budget, began = pcdm_ooc.Problem.open(folder).nbytes // 4, time.perf_counter()
    words += ["--out", run := folder / "killed", "--memory", budget, "--checkpoint-every", 0.2]
    command = [sys.executable, "-m", "pcdm_ooc", "path", *map(str, [folder, *words]), "--quiet"]
    for kill in range(1, _KILLS + 1):
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            log, rows = run / "log.csv", kill * len(whole.report["path"]) // _KILLS
            while process.poll() is None and not (
                log.exists() and log.read_text().count("\n") > rows
            ):
                time.sleep(0.01)
            process.kill()
        if (run / "result.json").exists():
            sys.exit(f"{run} ended before kill {kill}")
    report = run_pcdm("path", folder, *words).report
    pairs = zip(report["path"], whole.report["path"], strict=True)
    difference = max(abs(own["objective"] / other["objective"] - 1) for own, other in pairs)
    seconds = f"{time.perf_counter() - began:.1f}", f"{whole.seconds:.1f}"
    return (
        format_size(budget),
        report["status"],
        f"{difference:.0e}",
        round(report["passes"]),
        *seconds,
    )


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    find_python = functools.partial(python_for, arguments.environments or scratch)
    folder, standings, rows = scratch / "problem", [], []
    for case in arguments.cases:
        model, _, source = case.partition("=")
        if source.startswith(_CENTRES):
            _save_centres(folder, parse_count("rows", source.partition(":")[2] or "1e6"))
            judge = Judge(folder, {"loss": "cox", "penalty": "l1", **_PATH}, JUDGES_TOL)
            rules = find_python, arguments.repeats, ("adelie", "glmnet"), (TUNED, DEFAULT)
            standings.append(race(f"{source}: cox", judge, shapes.ACCURACY, folder, *rules))
            shutil.rmtree(folder)
            continue
        loss, _, penalty = model.partition("-")
        options = {"loss": loss, "penalty": penalty or "l1", **_PATH}
        options |= {} if loss == "cox" else {"intercept": True}
        if source in _SHAPES:
            A, b, event = generated(loss, source)
        else:
            (A, b), event = (
                contestant.load_matrix(pcdm_ooc.import_file(source, folder).path or folder),
                None,
            )
            shutil.rmtree(folder)
        title = f"{Path(source).name.split('.')[0]}: {model}, a path of {_PATH['n_lams']}"
        if arguments.killed:
            pcdm_ooc.export_file(
                pcdm_ooc.Problem.from_arrays(A, b, event),
                file := scratch / "A.npz",
                force=True,
                quiet=True,
            )
            pcdm_ooc.import_file(file, folder, quiet=True)
            rows.append((title, *_killed_run(folder, options)))
        else:
            shapes.save(folder, A, b, event)
            peers, judge = PEERS[loss, penalty or "l1"], Judge(folder, options)
            standings.append(
                race(title, judge, shapes.ACCURACY, folder, find_python, arguments.repeats, peers)
            )
        shutil.rmtree(folder)
    if arguments.killed:
        print_table(
            (
                "problem",
                "--memory",
                "status",
                "F's largest relative difference",
                "passes",
                "seconds",
                "seconds in memory",
            ),
            rows,
        )
    else:
        sum_up(standings, None)
