"""Whole jobs on more rows than memory holds: import, a cross-validated path, and predictions."""

import argparse
import shutil
import signal
from pathlib import Path

import numpy as np

from benchmarks import clicks
from benchmarks.harness import Finished, print_table, problem_files, run_pcdm, spread
from benchmarks.yardsticks import plain_read
from pcdm_ooc.quantities import format_size, parse_count

MODEL = ("--loss", "logistic", "--intercept")
IMPORT = ("--target", clicks.TARGET, "--categorical", "auto")
_PATH = (*MODEL, "--n-lams", "20", "--folds", "5")
_IN_MEMORY = (
    "solve --lam-ratio 0.001",
    "path --n-lams 20 --min-ratio 0.001",
    "path --n-lams 20 --min-ratio 0.001 --folds 5",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rows", nargs="*", default=["3e7", "3e8"], help="200 bytes of disk each")
    parser.add_argument("--memory", default="1G")
    text = "run `pcdm fit` instead, kill it after so long, and run it again"
    parser.add_argument("--kill-fit", type=float, metavar="SECONDS", help=text)
    text = "time `slabs` beside this method instead, without a budget. Rows may then be a problem"
    parser.add_argument("--against", metavar="METHOD", help=text)
    parser.add_argument("--repeats", type=int, default=3, help="for --against")


def _against(rows: str, rival: str, repeats: int, scratch: Path) -> None:
    if not (problem := Path(rows)).is_dir():
        parts = clicks.write_parts(scratch / "parts", parse_count("rows", rows))
        run_pcdm("import", parts, problem := scratch / "problem", *IMPORT)

    def seconds(job: str, method: str) -> float:
        (command, *flags), run = job.split(), scratch / "run"
        shutil.rmtree(run, ignore_errors=True)
        words = command, problem, "--out", run, *MODEL, "--standardize", *flags, "--method", method
        return float(run_pcdm(*words).report["seconds"])

    table = []
    for job in _IN_MEMORY:
        turns = [[seconds(job, method) for method in ("slabs", rival)] for _ in range(repeats)]
        ours, theirs = np.array(turns).T
        table.append((job, spread(ours), spread(theirs), spread(theirs / ours)))
    print_table((rows, "slabs", rival, "ratio"), table)


def _killed_fit(rows: int, memory: str, seconds: float, scratch: Path) -> None:
    parts, model = clicks.write_parts(scratch / "parts", rows), scratch / "model"
    words = "fit", parts, "--target", clicks.TARGET, "--out", model, "--memory", memory
    killed = run_pcdm(*words, expect=[-signal.SIGKILL], stop_after=seconds, stop=signal.SIGKILL)
    state, again = run_pcdm("info", model).report, run_pcdm(*words)
    starts = {f"killed at epoch {state['epochs']:.0f}": killed, "again": again}
    print_table(
        (f"{rows:,} rows", "seconds", "peak memory"),
        ((n, f"{start.seconds:.1f}", format_size(start.peak_bytes)) for n, start in starts.items()),
    )
    shown = "status", "method", "passes", "epochs", "held_out"
    print({name: again.report[name] for name in shown}, sorted(p.name for p in model.iterdir()))


def _job(rows: int, memory: str, scratch: Path) -> None:
    parts, problem, run = clicks.write_parts(scratch / "parts", rows), scratch / "p", scratch / "r"
    budget, steps = ("--memory", memory), dict[str, Finished]()
    steps["import"] = run_pcdm("import", parts, problem, *IMPORT, *budget)
    foretold = run_pcdm("info", problem, *_PATH, *budget).report["forecast"]
    reading = plain_read(problem_files(problem))
    steps["path"] = run_pcdm("path", problem, "--out", run, *_PATH, *budget)
    steps["predict: the measures, from the problem"] = run_pcdm("predict", run, problem, *budget)
    shutil.rmtree(problem)
    words = "predict", run, parts, "--target", clicks.TARGET, "--out", scratch / "out.csv"
    steps["predict: a CSV file too, from the parts"] = run_pcdm(*words, *budget)
    print_table(
        (f"{rows:,} rows", "seconds", "peak memory"),
        ((n, f"{step.seconds:.1f}", format_size(step.peak_bytes)) for n, step in steps.items()),
    )
    stored, path, *predicted = (step.report for step in steps.values())
    print(
        f"\n{stored['cols']} columns in {format_size(stored['bytes'])}, whose plain read takes "
        f"{reading:.2f} s. The path: {path['status']} by {path['method']} in {path['passes']:.1f} "
        f"passes. Foretold: {foretold}. AUC: {[report['auc'] for report in predicted]}",
        flush=True,
    )


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    for rows in arguments.rows:
        (folder := scratch / "job").mkdir()
        if arguments.against:
            _against(rows, arguments.against, arguments.repeats, folder)
        elif arguments.kill_fit:
            _killed_fit(parse_count("rows", rows), arguments.memory, arguments.kill_fit, folder)
        else:
            _job(parse_count("rows", rows), arguments.memory, folder)
        shutil.rmtree(folder)
