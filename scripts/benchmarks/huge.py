"""Problems beyond memory, one at a time, up to the paper's own 2e10 nonzeros."""

import argparse
import shutil
from pathlib import Path

from benchmarks import yardsticks
from benchmarks.confirm import confirm_with_scipy
from benchmarks.harness import Finished, checkout, print_table, problem_files, run_pcdm
from pcdm_ooc.checkpointing.history import read_log
from pcdm_ooc.quantities import format_size, parse_size
from pcdm_ooc.storage.problem import Problem

CASES = ("beyond-ram", "stream", "billion", "reproduce", "paper", "quarter")
_PAPER_MEMORY = "20G"
_PAPER_TOL = 1e-15  # without the optimum only a gap can stop it, and rounding leaves one of 7e-17
_PAPER_STOP_SECONDS = 120  # within the first scan, on 2 cores
_SAMPLE_SHARE = 20  # the in-memory sweep is timed on one column in so many, with all the rows
_FITTING_SHARE, _LEAST_MEMORY = 5, 1 << 30  # a problem so many times smaller is solved both ways


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("cases", nargs="*", default=CASES, help=" or ".join(CASES))
    add("--scale", type=float, default=1.0, help="of the size, for a smaller disk")
    add("--memory", default="8G", help="the budget for beyond-ram and stream")
    add("--beside", metavar="COMMIT", help="an earlier one, to take turns with on beyond-ram")
    add("--keep", type=Path, help="a folder for the experiment's report and the quarter's figure")


def _describe(finished: Finished) -> str:
    report = finished.report
    return (
        f"{report['status']} after {finished.seconds:.1f} s, {report['passes']:.2f} passes in all, "
        f"peak memory {format_size(report['peak_memory_bytes'])}"
    )


def _generate(folder: Path, *options: object) -> tuple[str, str]:
    finished = run_pcdm("generate", folder, *options)
    report = finished.report
    return (
        f"generate {report['rows']:,} x {report['cols']:,}, {report['nnz']:,} nonzeros",
        f"{report['bytes'] / 1e9:.1f} GB in {finished.seconds:.1f} s, "
        f"memory {format_size(finished.peak_unmapped_bytes)}",
    )


def _two_epochs(folder: Path, run: Path, *options: object) -> tuple[float, Finished]:
    finished = run_pcdm("solve", folder, "--out", run, "--max-epochs", 2, *options, expect=[3])
    rows = read_log(run / "log.csv")
    shutil.rmtree(run)
    return rows[2].seconds - rows[0].seconds, finished


def _nonzero_share(finished: Finished, cols: int) -> str:
    return f"{finished.report['nonzeros'] / cols:.0%} of x nonzero"


def _sweeps_of_a_sample(scratch: Path, problem: Problem) -> tuple[float, str]:
    """Two shuffled epochs in memory, with as many rows, scaled to all the columns.

    Its columns share fewer rows, so fewer of its updates write to the residual.
    """
    cols, folder = problem.cols // _SAMPLE_SHARE, scratch / "sample"
    support = min(max(problem.cols // 10_000, 10), cols)
    _generate(folder, "--cols", cols, "--rows", problem.rows, "--support", support)
    seconds, finished = _two_epochs(folder, scratch / "run", "--sampling", "shuffled")
    shutil.rmtree(folder)
    return seconds * problem.cols / cols, _nonzero_share(finished, cols)


def _both_ways(scratch: Path, cols: int, memory: int) -> list[tuple[str, str]]:
    """One problem that fits in memory, so that both ways do the same work."""
    folder, run = scratch / "problem", scratch / "run"
    table = [_generate(folder, "--cols", cols)]
    streaming, streamed = _two_epochs(folder, run, "--method", "stream", "--memory", memory)
    sweeping, swept = _two_epochs(folder, run, "--sampling", "shuffled")
    shutil.rmtree(folder)
    return [
        *table,
        (
            f"two epochs of stream, --memory {format_size(memory)}",
            f"{streaming:.1f} s, {_nonzero_share(streamed, cols)}",
        ),
        ("two shuffled epochs in memory", f"{sweeping:.1f} s, {_nonzero_share(swept, cols)}"),
        ("stream's rate against that", f"{sweeping / streaming:.0%}"),
    ]


def _beyond_ram(scratch: Path, scale: float, memory: str, earlier: Path | None) -> None:
    folder, run = scratch / "problem", scratch / "run"
    table = [_generate(folder, "--cols", round(2.2e8 * scale))]
    read = yardsticks.plain_read(problem_files(folder))
    table.append(("one plain read", f"{read:.1f} s"))
    for source in (None, earlier, None) if earlier else (None,):
        solved = run_pcdm("solve", folder, "--out", run, "--memory", memory, source=source)
        name = f"{solved.report['method']}, --memory {memory}"
        table += [
            (f"{name}, the earlier commit" if source else name, _describe(solved)),
            ("against one plain read", f"{solved.seconds / read:.1f}"),
            ("confirmed", confirm_with_scipy(folder, run)),
        ]
        shutil.rmtree(run)
    shutil.rmtree(folder)
    print_table(("beyond-ram", "measured"), table)


def _stream(scratch: Path, scale: float, memory: str) -> None:
    folder, run = scratch / "problem", scratch / "run"
    table = [_generate(folder, "--cols", round(2.2e8 * scale))]
    problem = Problem.open(folder)
    streaming, streamed = _two_epochs(folder, run, "--method", "stream", "--memory", memory)
    reading = 2 * yardsticks.plain_read(path for path in problem_files(folder) if path.stem != "b")
    shutil.rmtree(folder)
    sweeping, share = _sweeps_of_a_sample(scratch, problem)
    table += [
        (f"stream, --memory {memory}", _describe(streamed)),
        ("its two epochs", f"{streaming:.1f} s, {_nonzero_share(streamed, problem.cols)}"),
        ("two plain reads of the matrix", f"{reading:.1f} s"),
        ("two sweeps at a sample's rate in memory", f"{sweeping:.1f} s, {share}"),
        ("stream's rate against the slower", f"{max(reading, sweeping) / streaming:.0%}"),
    ]
    budget = max(parse_size("memory", memory) // _FITTING_SHARE, _LEAST_MEMORY)
    table += _both_ways(scratch, problem.cols // _FITTING_SHARE, budget)
    print_table(("stream", "measured"), table)


def _stopped_and_resumed(
    folder: Path, run: Path, seconds: float, *options: object
) -> list[tuple[str, str]]:
    stopped = run_pcdm("solve", folder, "--out", run, *options, expect=[143], stop_after=seconds)
    resumed = run_pcdm("resume", run)
    return [
        ("solve, until SIGTERM", _describe(stopped)),
        ("from the signal to the exit", f"{stopped.seconds_after_signal:.1f} s"),
        ("resume", _describe(resumed)),
        ("both", f"{stopped.seconds + resumed.seconds:.1f} s"),
    ]


def _billion(scratch: Path, scale: float) -> None:
    folder, run, size = scratch / "problem", scratch / "run", round(1e9 * scale)
    table = [_generate(folder, "--cols", size, "--rows", size, "--col-nnz", 4)]
    read = yardsticks.plain_read(problem_files(folder))
    table.append(("one plain read", f"{read:.1f} s"))
    table += _stopped_and_resumed(folder, run, 1 + 1.5 * read)
    table.append(("confirmed", confirm_with_scipy(folder, run)))
    print_table(("billion", "measured"), table)
    for path in (folder, run):
        shutil.rmtree(path)


def _reproduce(scratch: Path, scale: float, keep: Path | None) -> None:
    study = scratch / "study"
    reproduced = run_pcdm("reproduce", "lasso", "--out", study, "--cols", round(1e9 * scale))
    report = Path(reproduced.report["report"])
    print(report.read_text(), f"In all, {reproduced.seconds:.0f} s", sep="\n", flush=True)
    if keep:
        shutil.copy(report, keep)
    shutil.rmtree(study)


def _paper(scratch: Path, scale: float) -> None:
    """The paper's problem as a user would have it: without the optimum."""
    folder, run, known = scratch / "problem", scratch / "run", scratch / "optimum"
    table = [_generate(folder, "--cols", round(1e9 * scale), "--virtual")]
    (folder / "optimum").rename(known)
    options = "--memory", _PAPER_MEMORY, "--tol", _PAPER_TOL
    table += _stopped_and_resumed(folder, run, 1 + _PAPER_STOP_SECONDS * scale, *options)
    print_table(("paper", "measured"), table)
    print(confirm_with_scipy(folder, run, known), flush=True)
    for path in (folder, run, known):
        shutil.rmtree(path)


def _quarter(scratch: Path, scale: float, keep: Path | None) -> None:
    """The paper's method, on a quarter of its columns."""
    folder, run = scratch / "problem", scratch / "quarter"
    table = [_generate(folder, "--cols", round(2.5e8 * scale), "--virtual")]
    solved = run_pcdm("solve", folder, "--out", run, "--method", "async")
    if keep:
        shutil.copy(run / "log.csv", keep)
        run_pcdm("plot", run, "--out", keep / "quarter.png")
    table += [
        ("async", _describe(solved)),
        ("epochs, and their seconds", "{epochs:g}, {seconds:.0f}".format(**solved.report)),
    ]
    print_table(("quarter", "measured"), table)
    print(confirm_with_scipy(folder, run), flush=True)
    for path in (folder, run):
        shutil.rmtree(path)


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    if unknown := set(arguments.cases) - set(CASES):
        raise SystemExit(f"no such case: {', '.join(unknown)}")
    _generate(scratch / "warm-up", "--cols", 10**5)
    for method in ("working-set", "stream", "async"):
        run_pcdm("solve", scratch / "warm-up", "--out", scratch / method, "--method", method)
    run_pcdm("solve", scratch / "warm-up", "--out", scratch / "shuffled", "--sampling", "shuffled")
    scale, earlier = arguments.scale, None
    if arguments.beside:
        earlier = checkout(arguments.beside, scratch / "earlier")
        run_pcdm("solve", scratch / "warm-up", "--out", scratch / "before", source=earlier)
    cases = {
        "beyond-ram": lambda: _beyond_ram(scratch, scale, arguments.memory, earlier),
        "stream": lambda: _stream(scratch, scale, arguments.memory),
        "billion": lambda: _billion(scratch, scale),
        "reproduce": lambda: _reproduce(scratch, scale, arguments.keep),
        "paper": lambda: _paper(scratch, scale),
        "quarter": lambda: _quarter(scratch, scale, arguments.keep),
    }
    for case in arguments.cases:
        cases[case]()
