"""A failure, or sudden death, at each write, sync and rename in turn."""

import errno
import itertools
import os
import resource
import shutil

import pytest

import pcdm_ooc
from pcdm_ooc.cli import main
from support import (
    ALL_METHODS,
    assert_continuous,
    assert_optimal,
    contents,
    finish,
    solution_of,
)

CALLS = ("pwrite", "fsync", "replace", "link", "posix_fallocate")
KILLED = 77


def inject(patch, fails, action):
    """Make the calls whose numbers `fails` accepts do `action` instead. Return their list."""
    numbers, failed = itertools.count(), []

    def faulty(call):
        def maybe(*arguments):
            if fails(number := next(numbers)):
                failed.append(number)
                action()
            return call(*arguments)

        return maybe

    for name in CALLS:
        if hasattr(os, name):
            patch.setattr(os, name, faulty(getattr(os, name)))
    return failed


def disk_full():
    raise OSError(errno.ENOSPC, "No space left on device")


def hurt(pcdm, monkeypatch, fault, number, words):
    """Run the command with a fault at one call. Say whether it got that far."""
    if fault == "death":
        if (child := os.fork()) == 0:
            try:
                inject(monkeypatch, number.__eq__, lambda: os._exit(KILLED))
                os._exit(main([str(word) for word in words]))
            finally:
                os._exit(1)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert code in (0, 3, KILLED)
        return code == KILLED
    with monkeypatch.context() as patch:
        failed = inject(patch, number.__eq__ if fault == "once" else number.__le__, disk_full)
        outcome = pcdm(*words)
    if outcome.code not in (0, 3):
        outcome.assert_refused("No space left", code=1)
    return bool(failed)


faults = pytest.mark.parametrize("fault", ["once", "from then on", "death"])


@faults
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.slow
def test_a_run_survives(pcdm, small, monkeypatch, method, fault):
    pcdm("solve", small, "--out", "begun", "--method", method, "--threads", 1, "--max-epochs", 0.1)
    pcdm("solve", small, "--out", "compiled", "--method", method, "--threads", 1)
    words = "solve", small, "--out", "run", "--method", method, "--threads", 1
    for number in itertools.count():
        shutil.rmtree("run", ignore_errors=True)
        if method != "async":
            shutil.copytree("begun", "run")
        if not hurt(pcdm, monkeypatch, fault, number, (*words, "--max-epochs", 2)):
            break
        again = pcdm(*words)
        assert again.code == 0 and "damaged" not in again.err
        assert_optimal(small, solution_of("run"))
        assert_continuous("run", every_epoch=method in ("async", "stream"))
    assert number > 20


@faults
@pytest.mark.parametrize("command", ["generate made --cols 500", "import file.svm made"])
def test_a_problem_is_whole_or_plainly_not(pcdm, tmp_path, monkeypatch, command, fault):
    (tmp_path / "file.svm").write_text("1 1:2 3:4\n2 2:5\n")
    pcdm(*command.split())
    whole = contents("made")
    for number in itertools.count():
        shutil.rmtree("made")
        if not hurt(pcdm, monkeypatch, fault, number, command.split()):
            break
        if pcdm("info", "made").code != 0:
            assert pcdm(*command.split()).code == 0
        assert contents("made").items() >= whole.items()
    assert number > 10


def test_a_failed_periodic_checkpoint_warns_and_is_tried_again(
    small, tmp_path, monkeypatch, capsys
):
    failed = inject(monkeypatch, lambda number: 100 <= number < 110, disk_full)
    result = pcdm_ooc.solve(small, tmp_path, method="async", checkpoint_every=1e-9)
    assert len(failed) == 10 and result.status == "converged"
    assert "checkpoint.h5: No space left on device; solving on" in capsys.readouterr().err
    assert_continuous(tmp_path)


def limited(kind, most):
    return {"preexec_fn": lambda: resource.setrlimit(kind, (most, most))}


def test_a_file_size_limit_exits_1_and_keeps_the_checkpoint(pcdm, medium, tmp_path):
    pcdm("solve", medium, "--out", "run", "--method", "async", "--max-epochs", 0.01)
    before, limit = contents("run")["checkpoint.h5"], limited(resource.RLIMIT_FSIZE, 200_000)
    for words in (("resume", "run", "--max-epochs", 2), ("generate", "new", "--cols", 10**5)):
        done = finish(*words, **limit)
        assert (
            done.returncode == 1
            and "File too large" in done.stderr
            and "Traceback" not in done.stderr
        )
    assert contents("run")["checkpoint.h5"] == before and not (tmp_path / "new").exists()
    assert pcdm("resume", "run").code == 0


def test_too_little_address_space_exits_1(pcdm, tmp_path):
    pcdm("generate", "tall", "--cols", 100, "--rows", "1e8")
    done = finish(
        "solve", "tall", "--out", "run", "--threads", 1, **limited(resource.RLIMIT_AS, 900 << 20)
    )
    assert done.returncode == 1 and "memory" in done.stderr and "Traceback" not in done.stderr
    shutil.rmtree("tall")
