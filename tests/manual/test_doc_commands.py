"""Every `pcdm` command in the manual and in `--help`, on small files of the names that it uses."""

import bz2
import itertools
import re
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import pcdm_generator
import pcdm_ooc
from hazards import patients
from mpi_support import ended, launch
from support import PCDM, ROOT, random_calls, write_bed, write_text_classes
from tables import messy_table

PAGES = {page.stem: page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
SMALLER = {
    "generate": ["--cols", 3000],
    "reproduce lasso": ["--cols", 2000, "--seeds", 1],
    "reproduce speedup": ["--seeds", 1],
    "reproduce logistic": ["--rows", 400],
}


def commands_in(page):
    blocks = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    lines = (shlex.split(line, comments=True) for block in blocks for line in block.splitlines())
    return [words for words in lines if "pcdm" in words]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    write_text_classes(folder)
    for part in ("train", "test"):
        packed = bz2.compress((folder / f"{part}.svm").read_bytes())
        for name in (f"{part}.svm.bz2", f"rcv1_{part}.svm.bz2"):
            (folder / name).write_bytes(packed)
    (folder / "patients.csv").write_text("age,outcome\n40,1\n50,0\n")
    np.save(folder / "x.npy", np.zeros(3000))
    (folder / "groups.txt").write_text("1\n2\n3\n" * 4)
    with h5py.File(folder / "cells.h5ad", "w") as file:
        file.update({"X": np.eye(2), "layers/counts": np.eye(2), "var/_index": ["a", "b"]})
        file.update({"obs/cell_type/codes": [1, 0], "obs/cell_type/categories": ["t", "b"]})
    sales = messy_table(60).assign(id=np.arange(60), bought=lambda frame: frame.pop("y") > 1)
    (folder / "sales").mkdir()
    for name in ("sales/part-0.parquet", "next-week.parquet"):
        sales.to_parquet(folder / name)
    for name in ("january.csv", "february.csv"):
        sales.to_csv(folder / name, index=False)
    trial = patients().drop(columns=["start", "w"]).rename(columns={"stop": "years"})
    trial.to_csv(folder / "trial.csv", index=False)
    rng = np.random.default_rng(0)
    write_bed(folder / "cohort", random_calls(rng, 40, 9))
    lines = (f"f p{k} {rng.normal()} {20 + k} {k % 2}\n" for k in range(40))
    (folder / "traits.txt").write_text("FID IID height age sex\n" + "".join(lines))
    return folder


def make_missing_folders(words):
    """Those that a command reads, and that an earlier page would have made."""
    read = [word for before, word in itertools.pairwise(words) if before != "--out"]
    if words[0] in ("import", "generate"):
        read = [word for before, word in itertools.pairwise(words) if before == "--like"]
    for name in (name for name in read if not Path(name).exists()):
        if name == "big":
            pcdm_generator.generate(name, 3000)
        elif name == "train":
            pcdm_ooc.import_file("train.svm", name)
        elif name in ("run", "run-1", "run-2"):
            make_missing_folders(["solve", "train"])
            pcdm_ooc.solve("train", name, loss="logistic", lam=1)


def output_of(pcdm, command):
    words = command[command.index("pcdm") + 1 :]
    make_missing_folders(words)
    words += SMALLER.get(words[0]) or SMALLER.get(" ".join(words[:2]), [])
    if command[0] == "pcdm":
        code, out, err = pcdm(*words)
    else:
        assert command[:2] == ["mpiexec", "-n"]
        done = ended(launch(min(int(command[2]), 3), *PCDM, *words))
        code, out, err = done.returncode, done.stdout, done.stderr
    assert code == 0, (command, err)
    return out


@pytest.mark.parametrize("page", sorted({n for n in PAGES if commands_in(PAGES[n])} - {"tutorial"}))
@pytest.mark.slow
def test_a_page_runs_from_top_to_bottom(pcdm, files, page):
    shutil.copytree(files, ".", dirs_exist_ok=True)
    for command in commands_in(PAGES[page]):
        output_of(pcdm, command)


def words_of(line, number=float):
    words = line.replace(",", "").split()
    return [number(word) if re.fullmatch(r"-?\d[\d.e+-]*", word) else word for word in words]


def about(word):
    """The absolute tolerance lets the tutorial's duality gap be any that meets --tol."""
    return pytest.approx(float(word), rel=1e-2, abs=1e-4)


def test_the_tutorial_prints_what_it_shows(pcdm):
    for language, block in re.findall(r"```(\w+)\n(.*?)```", PAGES["tutorial"], re.DOTALL):
        if language == "python":
            exec(block, {})
        elif language == "sh":
            outputs = [output_of(pcdm, shlex.split(line)) for line in block.splitlines()]
            printed = map(words_of, outputs[-1].splitlines())
        else:
            # Each search goes on from the last, so the lines must come in order.
            for line in block.replace("...\n", "").splitlines():
                assert words_of(line, about) in printed, line
    assert Path("predictions.csv").read_text().count("\n") == 1 + 284
    assert Path("model/report.html").exists()


def help_of(pcdm, capsys, *words):
    with pytest.raises(SystemExit):
        pcdm(*words, "--help")
    return capsys.readouterr().out


def test_every_help_has_an_example_that_runs(pcdm, files, capsys, tmp_path, monkeypatch):
    names = re.findall(r"^    (\w+)", help_of(pcdm, capsys), re.MULTILINE)
    assert {"solve", "reproduce"} < set(names)
    for words in [[], *([name] for name in names)]:
        monkeypatch.chdir(shutil.copytree(files, tmp_path / "_".join(["help", *words])))
        for line in help_of(pcdm, capsys, *words).split("example:\n")[1].splitlines():
            assert line.split()[: len(words) + 1] == ["pcdm", *words]
            output_of(pcdm, line.split())
