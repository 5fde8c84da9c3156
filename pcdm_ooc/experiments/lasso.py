"""Experiment 1: a huge LASSO on 1 to 24 processors."""

import math
import shutil
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pcdm_generator import generate
from pcdm_ooc.errors import ResourceError
from pcdm_ooc.experiments.curves import ConvergenceCurve, cell, draw, panels
from pcdm_ooc.experiments.report import NOT_MEASURED, Report
from pcdm_ooc.experiments.study import Study
from pcdm_ooc.machine.resources import usable_memory
from pcdm_ooc.machine.threads import ThreadPool, no_heartbeat
from pcdm_ooc.matrices.row_counts import RowCounts
from pcdm_ooc.matrices.sparse import index_type
from pcdm_ooc.quantities import format_size, parse_count
from pcdm_ooc.results.result import Result
from pcdm_ooc.solvers.needs import Sizes, memory_needs
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.manifest import MANIFEST
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.theory.samplings import nice_beta

PAPER_EPOCHS = {1: 34, 2: 34, 4: 37, 8: 34, 16: 37, 24: 35}
PAPER_HOURS = {1: 41.47, 2: 20.89, 4: 11.19, 8: 5.21, 16: 2.87, 24: 2.02}
_TITLE = "Experiment 1: a LASSO with a known optimum"
_TARGET, _COL_NNZ = 1e-13, 20
_SEEDS, _LARGEST_REPEATED = 5, 10**7
_BYTES_BESIDE_A_COLUMN = 2 + 2 * 16  # the stored optimum, and two checkpoints of a dense x
_EPOCHS_SHOWN = 12
_WIDTH_WITH_LEGEND = 6.4


def reproduce(study: Study, cols: object = 10**6, seeds: object = None) -> dict[str, Any]:
    size = parse_count("cols", cols, least=max(PAPER_EPOCHS))
    usual_seeds = _SEEDS if size <= _LARGEST_REPEATED else 1
    repeats = usual_seeds if seeds is None else parse_count("seeds", seeds)
    with study.claimed({"experiment": "lasso", "cols": size}):
        is_virtual = _must_be_virtual(study, size)
        problem = generate(
            study.folder / "problem", size, col_nnz=_COL_NNZ, virtual=is_virtual, quiet=study.quiet
        )
        if is_virtual:
            options = {"method": "auto", "threads": study.cores, "target": _TARGET}
            return _report_beside_paper(study, problem, study.solve(problem, "default", options))
        runs: dict[int, list[ConvergenceCurve]] = {tau: [] for tau in PAPER_EPOCHS}
        for seed in range(repeats):
            for tau, curves in runs.items():
                options = {**study.processors(tau), "seed": seed, "target": _TARGET}
                log = study.solve(problem, f"tau-{tau}-seed-{seed}", options).history
                measures = {"suboptimality": log["suboptimality"]}
                curves.append(ConvergenceCurve.of(tau, study.is_measured(tau), log, **measures))
        return _report(study, problem, runs)


def _must_be_virtual(study: Study, cols: int) -> bool:
    """Whether this machine lacks the room for the paper's method on a stored matrix."""
    rows, nnz, folder = 2 * cols, _COL_NNZ * cols, study.folder / "problem"
    matrix = 8 * cols + (np.dtype(index_type(rows)).itemsize + 4) * nnz
    memory = memory_needs(Sizes(rows, cols, nnz, matrix, 8 * rows + rows // 8))
    disk = matrix + 8 * rows + _BYTES_BESIDE_A_COLUMN * cols
    study.say(
        f"the paper's method at --cols {cols:,} needs {format_size(memory['async'])} of memory and "
        f"{format_size(disk)} of disk, and {max(PAPER_EPOCHS)} cores to measure every speedup"
    )
    if memory["working-set"] > usable_memory():
        raise ResourceError(
            f"--cols {cols:,} needs at least {format_size(memory['working-set'])} of memory, "
            f"but {format_size(usable_memory())} is free"
        )
    if (folder / MANIFEST).exists():
        is_virtual = Problem.open(folder).is_virtual
    else:
        is_short_of_disk = not folder.exists() and shutil.disk_usage(study.folder).free < disk
        is_virtual = is_short_of_disk or memory["async"] > usable_memory()
    if is_virtual:
        study.say("so the columns will be regenerated, not stored, and the default method used")
    elif memory["async"] > usable_memory():
        raise ResourceError(f"{folder} is stored, but only {format_size(usable_memory())} is free")
    return is_virtual


def _report_beside_paper(study: Study, problem: Problem, result: Result) -> dict[str, Any]:
    """One run of the default method, and the paper's table."""
    log, summary = result.history, result.summary
    report = Report(study.folder, _TITLE)
    report.text(
        f"{_sizes_beside_paper(problem)} This machine has no room for the paper's method at this "
        "size, so ours is the default method. Its columns were regenerated, not read."
    )
    ours = [
        f"Ours, `{result.method}`",
        f"{problem.cols:,}",
        study.cores,
        format_size(summary["peak_memory_bytes"]),
        f"{summary['passes']:.1f}",
        f"{result.seconds / 3600:.3f}",
        f"{log['suboptimality'][-1]:.1e}",
    ]
    papers = (
        ["The paper's PCDM1", f"{10**9:,}", tau, "350 GB", epochs, PAPER_HOURS[tau], "< 1e-13"]
        for tau, epochs in PAPER_EPOCHS.items()
    )
    header = "Solver", "Columns", "Cores", "Memory", "Passes or epochs", "Hours", "F - F\\*"
    report.table(header, [*papers, ours])
    curve = ConvergenceCurve.of(study.cores, True, log, suboptimality=log["suboptimality"])
    return report.finish(list(curve.records(seed=0)), epochs_spread=None)


def _sizes_beside_paper(problem: Problem) -> str:
    return (
        f"{problem.cols:,} columns, {problem.rows:,} rows, {problem.nnz:,} nonzeros and ω = "
        f"{problem.omega}. The paper has 1e9 columns, 2e9 rows, 2e10 nonzeros and ω = 35, on 24 "
        "cores."
    )


def _mean_at_target(curves: Sequence[ConvergenceCurve], name: str) -> float:
    reached = (c.columns[name][c.columns["suboptimality"] < _TARGET] for c in curves)
    return float(np.mean([values[0] if len(values) else math.nan for values in reached]))


def _report(
    study: Study, problem: Problem, runs: Mapping[int, list[ConvergenceCurve]]
) -> dict[str, Any]:
    epochs, seconds = (
        np.array([_mean_at_target(curves, name) for curves in runs.values()])
        for name in ("epoch", "seconds")
    )
    taus, hours = list(runs), np.array(list(PAPER_HOURS.values()))
    speedups = {
        "predicted": np.array([t / nice_beta(problem.omega, t, problem.cols) for t in taus]),
        "the paper's": hours[0] / hours,
        "measured": seconds[0] / seconds,
    }
    spread, firsts = float(epochs.max() / epochs.min() - 1), [run[0] for run in runs.values()]
    report = Report(study.folder, _TITLE)
    report.text(
        f"{_sizes_beside_paper(problem)} "
        f"A τ above our {study.cores} is simulated with `--method sync`, and has no time. "
        f"Ours are means over {len(runs[1])} seeds. The epochs differ by {spread:.0%} across τ."
    )
    report.table(
        ["τ", *taus],
        [
            ["Epochs to F - F\\* < 1e-13", *(cell(value, ".1f") for value in epochs)],
            ["Epochs, the paper's", *PAPER_EPOCHS.values()],
            ["Seconds", *(cell(value, ".2f", NOT_MEASURED) for value in seconds)],
            ["Hours, the paper's", *PAPER_HOURS.values()],
            *([f"Speedup, {n}", *(cell(v, ".2f") for v in row)] for n, row in speedups.items()),
        ],
    )
    _add_epoch_table(report, firsts)
    for across in ("updates", "iterations", "seconds"):
        figure, [[panel]] = panels()
        draw(panel, firsts, across, "suboptimality", "$F(x) - F^*$")
        figure.set_figwidth(_WIDTH_WITH_LEGEND)
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1))  # within, it would hide a curve
        report.figure(f"lasso-{across}", f"F - F* against {across}", figure)
    report.figure("lasso-speedup", "Speedup against τ", _speedup_figure(taus, speedups))
    report.figure("lasso-rows", "Row lengths", _histogram(problem, study.cores))
    records = [
        record
        for curves in runs.values()
        for seed, curve in enumerate(curves)
        for record in curve.records(seed=seed)
    ]
    return report.finish(records, epochs_spread=spread if math.isfinite(spread) else None)


def _add_epoch_table(report: Report, curves: Sequence[ConvergenceCurve]) -> None:
    last = int(max(curve.columns["epoch"][-1] for curve in curves))
    columns = [(curve, "suboptimality", ".2e", curve.label) for curve in curves]
    columns += [(c, "seconds", ".2f", f"seconds, {c.label}") for c in curves if c.is_measured]
    report.text("F - F\\* and time by epoch, for the first seed. The paper's starts at 6.27e22.")
    report.table(
        ["Epoch", *(title for *_, title in columns)],
        (
            [epoch, *(cell(c.at_epoch(name, epoch), layout) for c, name, layout, _ in columns)]
            for epoch in sorted({*range(0, last, last // _EPOCHS_SHOWN + 1), last})
        ),
    )


def _speedup_figure(taus: Sequence[int], speedups: Mapping[str, np.ndarray]) -> Any:
    figure, [[panel]] = panels()
    for (name, values), style in zip(speedups.items(), (":", "s", "o-"), strict=True):
        panel.loglog(taus, values, style, label=name, fillstyle="none" if style == "s" else "full")
    panel.minorticks_off()
    panel.set_xticks(taus, map(str, taus))
    panel.set_yticks(taus, map(str, taus))
    panel.set(xlabel="processors τ", ylabel="speedup in time")
    panel.legend()
    return figure


def _histogram(problem: Problem, threads: int) -> Any:
    counts = RowCounts(problem.rows)
    with ThreadPool(threads) as thread_pool:
        reader = BlockReader(problem, thread_pool)
        reader.require_checked(no_heartbeat)
        list(reader.sweep(lambda block: counts.add(block.columns.row_numbers())))
    rows = counts.histogram()
    figure, [[panel]] = panels()
    panel.bar(range(len(rows)), rows)
    panel.set(xlabel="nonzeros in a row", ylabel="rows")
    return figure
