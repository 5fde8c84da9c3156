"""The fault campaign's power cuts, and one at each sync and rename of a job in turn."""

import contextlib
import itertools
import os
import random
import shutil

import pytest

from benchmarks.faults.disk import Cut, Disk
from benchmarks.faults.jobs import command, names_in, require_same_bytes
from benchmarks.faults.lives import Aim, live
from pcdm_ooc.machine.files import sync_path
from support import assert_optimal, contents, solution_of

pytestmark = pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="it reads /proc")

STEPS = r"^after (fsync|replace|link|rmdir) "
IMPORT, GENERATE = "import file.csv root/new/made --target b", "generate root/new/made --cols 500"


@pytest.fixture
def root(tmp_path):
    (tmp_path / "file.csv").write_text("u,v,b\n2,4,1\n5,0,2\n")
    (tmp_path / "root").mkdir()
    return tmp_path / "root"


@pytest.mark.parametrize(
    ("cut", "survivors"),
    [
        (Cut.STRICT, {"kept": b"old", "deleted": b"old", "named": b"", "appended": b"old"}),
        (Cut.NAMES, {"kept": b"new", "named": b"", "appended": b"old", "inner/unnamed": b"new"}),
    ],
)
def test_a_cut_drops_what_was_not_synced(root, cut, survivors):
    for name in ("kept", "deleted", "appended"):
        (root / name).write_text("old")

    def work():
        (root / "named").write_text("new")
        sync_path(root)
        (root / "inner").mkdir()
        for path in (root / "inner" / "unnamed", root / "aside"):
            path.write_text("new")
            sync_path(path)
        (root / "aside").replace(root / "kept")
        (root / "deleted").unlink()
        (root / "appended").write_text("old and new")
        return 0

    with contextlib.closing(Disk(root)) as disk:
        assert live(work, disk).code == 0
        disk.cut_power(cut, random.Random(0))
    assert {name: held.rstrip(b"\0") for name, held in contents(root).items()} == survivors


def struck_in_turn(root, work, cut):
    """At each step, a kill and any `cut`. The job then ends, and the power is cut after it."""
    for number in itertools.count():
        shutil.rmtree(root)
        root.mkdir()
        with contextlib.closing(Disk(root)) as disk:
            if not live(work, disk, Aim(STEPS, number)).was_killed:
                assert number > 10
                return
            if cut:
                disk.cut_power(cut, random.Random(number))
            life = live(work, disk)
            disk.cut_power(Cut.STRICT, random.Random(number))
        yield life


@pytest.mark.parametrize("cut", [None, Cut.STRICT, Cut.SOME_NAMES])
@pytest.mark.parametrize("words", [IMPORT, GENERATE])
@pytest.mark.slow
def test_a_problem_survives_a_cut_at_each_step(pcdm, root, words, cut):
    assert pcdm(*words.split()).code == 0
    whole = root.rename(root.with_name("whole"))
    root.mkdir()
    for life in struck_in_turn(root, command(*words.split()), cut):
        assert life.code == 0 or "already holds a problem" in life.output
        require_same_bytes(root, whole)


@pytest.mark.parametrize("cut", [None, Cut.STRICT])
@pytest.mark.slow
def test_a_run_that_reported_success_survives_a_cut(pcdm, small, root, cut):
    words = "solve", small, "--out", root / "new" / "run", "--threads", 1
    assert pcdm(*words).code == 0
    names = names_in(root)
    for life in struck_in_turn(root, command(*words), cut):
        assert life.code == 0 and names_in(root) == names
        assert_optimal(small, solution_of(root / "new" / "run"))
