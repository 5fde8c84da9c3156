"""Held-out loss against time on generated clicks, beside Vowpal Wabbit and scikit-learn's SGD."""

import argparse
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import compute, csv
from scipy import sparse

from benchmarks import clicks
from benchmarks.harness import print_table, run_pcdm, spread
from benchmarks.tall import IMPORT, MODEL
from pcdm_ooc.quantities import parse_count

Curve = list[tuple[float, float]]
"""Seconds, and the held-out loss by then."""
_HELD_OUT, _ROWS_A_CALL, _OURS = 3_000_000, 100_000, "pcdm"
_PREPARED = ", from its own format"
_SGD: dict[str, dict[str, Any]] = {
    "SGDClassifier": {},
    "SGDClassifier, averaged": {
        "average": True,
        "learning_rate": "constant",
        "eta0": 0.01,
        "alpha": 1e-8,
    },
}
_RUN_WABBIT = """
import sys, time, vowpalwabbit
began = time.perf_counter()
vowpalwabbit.Workspace(arg_list=["--quiet", "--loss_function", "logistic", *sys.argv[1:]]).finish()
print(time.perf_counter() - began)
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rows", default="3e7")
    add("--repeats", type=int, default=3)
    add("--environment", type=Path, help="where to keep Vowpal Wabbit installed (default: scratch)")
    add("--figure", type=Path)


def _loss(scores: np.ndarray, table: pa.Table) -> float:
    return float(np.logaddexp(0, (1 - 2.0 * table[clicks.TARGET].to_numpy()) * scores).mean())


def _ours(parts: Path, held_out: Path, scratch: Path) -> dict[str, Curve]:
    """Each point is a whole command, which may make so many steps."""
    problem, run, budget, curve = scratch / "problem", scratch / "run", ("--memory", "1G"), Curve()
    importing = run_pcdm("import", parts, problem, *IMPORT, *budget).seconds
    for limit in ("--max-epochs", 1), ("--max-epochs", 2), ("--max-epochs", 3), ():
        words = *MODEL, "--penalty", "l2", "--lam", 1, *budget, *limit
        solving = run_pcdm("solve", problem, "--out", run, *words, expect=(0, 3)).seconds
        report = run_pcdm("predict", run, held_out, "--target", clicks.TARGET).report
        curve.append((solving, report["deviance"] / 2))
        shutil.rmtree(run)
    shutil.rmtree(problem)
    whole = [(importing + seconds, loss) for seconds, loss in curve]
    return {_OURS: whole, _OURS + _PREPARED: curve}


def _encoded(table: Any) -> Any:
    """Return the rows with a column for each level, from the codes that Parquet holds."""
    rows, first, columns = len(table), 0, []
    for name, count in clicks.LEVELS.items():
        cells = table[name].combine_chunks() if isinstance(table, pa.Table) else table[name]
        numbers = np.array([level.removeprefix(name) for level in cells.dictionary.tolist()], "i4")
        columns.append((first + numbers)[cells.indices.to_numpy()])
        first += count
    columns += [np.full(rows, first + k, np.int32) for k in range(len(clicks.NUMBERS))]
    values = np.ones((rows, len(columns)), np.float32)
    values[:, len(clicks.LEVELS) :] = np.column_stack([table[name] for name in clicks.NUMBERS])
    starts = np.arange(0, values.size + 1, len(columns), dtype=np.int32)
    return sparse.csr_array((values.ravel(), np.column_stack(columns).ravel(), starts))


def _sgd(parts: Path, held_out: pa.Table, options: dict[str, Any]) -> Iterator[tuple[float, float]]:
    """One pass. Its time includes reading and encoding the parts."""
    from sklearn.linear_model import SGDClassifier

    model, seconds, tested = SGDClassifier("log_loss", **options), 0.0, _encoded(held_out)
    for part in sorted(parts.iterdir()):
        began = time.perf_counter()
        for batch in pq.ParquetFile(part).iter_batches(_ROWS_A_CALL):
            model.partial_fit(_encoded(batch), batch[clicks.TARGET].to_numpy(), classes=[0, 1])
        seconds += time.perf_counter() - began
        yield seconds, _loss(model.decision_function(tested), held_out)


class _Wabbit:
    """One pass, over text that is written from the parts, or over its own binary caches."""

    def __init__(self, environment: Path, parts: list[Path], scratch: Path) -> None:
        """The last of the parts is held out."""
        self._python, self._parts, self._scratch = environment / "bin" / "python", parts, scratch
        if not environment.exists():
            subprocess.run([sys.executable, "-m", "venv", environment], check=True)
            subprocess.run([self._python, "-m", "pip", "install", "-q", "vowpalwabbit"], check=True)
        self._sources = [
            ("-d", scratch / "lines", "--cache_file", scratch / f"{k}.cache")
            for k in range(len(parts))
        ]
        for part, source in zip(parts, self._sources, strict=True):
            self._write_text(pq.read_table(part), source[1])
            self._run(*source, "--noop")

    @staticmethod
    def _write_text(table: pa.Table, path: Any) -> None:
        join = compute.binary_join_element_wise
        words = [compute.if_else(table[clicks.TARGET].cast("bool"), "1 |", "-1 |")]
        words += [table[name].cast("string") for name in clicks.LEVELS]
        words += [join(name, table[name].cast("string"), ":") for name in clicks.NUMBERS]
        options = csv.WriteOptions(include_header=False, quoting_style="none")
        csv.write_csv(pa.table({"line": join(*words, " ")}), path, options)

    def _run(self, *words: object) -> float:
        return float(subprocess.check_output([self._python, "-c", _RUN_WABBIT, *map(str, words)]))

    def curve(self, held_out: pa.Table, is_cached: bool) -> Iterator[tuple[float, float]]:
        seconds, model, scores = 0.0, self._scratch / "model", self._scratch / "scores"
        for place, source in enumerate(self._sources[:-1]):
            if not is_cached:
                began = time.perf_counter()
                self._write_text(pq.read_table(self._parts[place]), source[1])
                seconds += time.perf_counter() - began
            words = source if is_cached else source[:2]
            seconds += self._run(*words, *("-i", model) * bool(place), "-f", model)
            self._run(*self._sources[-1], "-t", "-i", model, "-p", scores)
            read = csv.read_csv(scores, csv.ReadOptions(column_names=["score"]))
            yield seconds, _loss(read["score"].to_numpy(), held_out)


def _draw(curves: dict[str, Curve], path: Path) -> None:
    from matplotlib.figure import Figure

    axes = (figure := Figure((7, 3.6), layout="constrained")).subplots()
    for name, curve in curves.items():
        axes.plot(*np.array(curve).T, "o-", label=name, markersize=4)
    least = curves[_OURS][-1][1]
    axes.set(xlabel="seconds", ylabel="held-out log loss", xlim=(0, None))
    axes.set_ylim(least - 1e-4, least + 1.5e-3)
    axes.legend()
    figure.savefig(path, dpi=110)


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    parts = clicks.write_parts(scratch / "parts", parse_count("rows", arguments.rows))
    (file,) = clicks.write_parts(scratch / "held-out", _HELD_OUT, first_seed=0).iterdir()
    environment, held_out = arguments.environment or scratch / "wabbit", pq.read_table(file)
    wabbit, rounds = _Wabbit(environment, [*sorted(parts.iterdir()), file], scratch), []
    for _ in range(arguments.repeats):
        curves = _ours(parts, file, scratch)
        for route in "", _PREPARED:
            curves["Vowpal Wabbit" + route] = list(wabbit.curve(held_out, bool(route)))
        rounds.append(curves | {n: list(_sgd(parts, held_out, own)) for n, own in _SGD.items()})
    table = []
    for name in curves | _SGD:
        ends = [curves[name][-1] for curves in rounds]
        rival = _OURS + _PREPARED * name.endswith(_PREPARED)
        ours = [
            next((seconds for seconds, loss in curves[rival] if loss <= end[1]), np.inf)
            for curves, end in zip(rounds, ends, strict=True)
        ]
        (seconds, losses), times = np.array(ends).T, spread(ours, ".1f")
        table.append((name, spread(losses, ".6f"), spread(seconds), times, spread(ours / seconds)))
    print_table(("", "last held-out loss", "seconds", "ours, to that loss", "ratio"), table)
    if arguments.figure:
        _draw(rounds[-1], arguments.figure)
