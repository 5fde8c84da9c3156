"""A short sample of `scripts/fuzz`, and checks that it notices faults."""

import shutil
from pathlib import Path
from random import Random

import pytest

from fuzzing import judging
from fuzzing.__main__ import main
from fuzzing.campaign import Campaign
from fuzzing.cases import ACCEPTED, FAULT, OUT, REFUSED
from fuzzing.limits import small_disk
from fuzzing.supervisor import supervising
from fuzzing.targets import TARGETS
from pcdm_ooc.formats import libsvm

INPUTS = 40


@pytest.mark.parametrize("name", TARGETS)
def test_a_seeded_sample_is_accepted_or_refused(name, tmp_path, monkeypatch):
    """In this process, which spares compiling the kernels again with bounds checks."""
    target, random, verdicts = TARGETS[name], Random(0), set()
    seeds = target.seeds()
    monkeypatch.setattr(shutil, "disk_usage", small_disk)
    for number in range(INPUTS):
        case = target.mutated(random.choice(seeds), random)
        (folder := tmp_path / str(number)).mkdir()
        monkeypatch.chdir(folder)
        case.write_files(folder)
        verdict, *fault = judging.judge(case)
        assert verdict != FAULT, (case.words, fault)
        verdicts.add(verdict)
    assert verdicts >= {ACCEPTED, REFUSED}


@pytest.mark.parametrize(
    "error, signature",
    [(KeyError, "KeyError in recognition.py:open_file"), (MemoryError, "exit 1")],
)
def test_a_traceback_or_a_lack_of_memory_is_a_fault(error, signature, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    case = TARGETS["libsvm"].seeds()[0]
    monkeypatch.setattr(libsvm, "read", fail)
    monkeypatch.chdir(tmp_path)
    case.write_files(tmp_path)
    verdict, found, _ = judging.judge(case)
    assert verdict == FAULT and found.startswith(signature)
    assert not Path(OUT).exists()


@pytest.mark.slow
def test_a_dead_worker_is_a_fault_and_is_replaced():
    case = TARGETS["libsvm"].seeds()[0]
    with supervising() as supervisor:
        supervisor._worker.kill()
        assert supervisor.run(case).signature.startswith("crash")
        assert supervisor.run(case).verdict == ACCEPTED


@pytest.mark.slow
def test_runs_add_up(tmp_path):
    for seconds in 0.5, 1:
        assert main(["libsvm", f"--minutes={seconds / 60}", f"--folder={tmp_path}"]) == 0
    campaign = Campaign(TARGETS["libsvm"], tmp_path / "libsvm")
    assert sum(campaign.seconds.values()) >= 1 and campaign.verdicts[REFUSED]
    assert main(["libsvm", "--replay", f"--folder={tmp_path}"]) == 0
