"""What a job is, and the jobs that make a problem's folder."""

import abc
import functools
import re
from collections.abc import Callable
from pathlib import Path

from benchmarks.faults.inputs import PROBLEM
from benchmarks.faults.lives import Life, Work
from benchmarks.promises import require
from pcdm_generator import part
from pcdm_ooc.cli import main

_LOCKS = ".lock*"  # a kill may leave one, and it does no harm


def command(*words: object) -> Work:
    return functools.partial(main, [str(word) for word in words])


def names_in(folder: Path) -> set[str]:
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if not path.match(_LOCKS)}


def require_same_bytes(folder: Path, reference: Path) -> None:
    names = names_in(reference)
    require(not (missing := names - names_in(folder)), f"{sorted(missing)} are missing")
    require(not (litter := names_in(folder) - names), f"{sorted(litter)} are left over")
    for name in names:
        if (reference / name).is_file():
            is_same = (folder / name).read_bytes() == (reference / name).read_bytes()
            require(is_same, f"{name} differs from the undisturbed one")


class Job(abc.ABC):
    """All that it writes is in the folder `root`, of which each trial has its own."""

    is_short_of_disk = False
    """Whether the disk fills in this trial."""

    @abc.abstractmethod
    def prepare(self, folder: Path) -> None:
        """Write its input there."""

    @abc.abstractmethod
    def begin(self, root: Path) -> None:
        """Make the folder of a new trial."""

    @abc.abstractmethod
    def work(self, root: Path, threads: int, resumes: bool) -> Work:
        """The same command each time; or if it `resumes`, `pcdm resume` where that applies."""

    @abc.abstractmethod
    def check_life(self, root: Path, life: Life) -> None:
        """After each life and its fault: nothing that was saved may be lost."""

    @abc.abstractmethod
    def check_end(self, root: Path, reference: Path) -> None:
        """`reference` is the root of an undisturbed trial."""

    def has_succeeded(self, life: Life) -> bool:
        return life.code == 0

    def has_problem_to_write(self, root: Path) -> bool:
        return True


class Import(Job):
    def __init__(self, write: Callable[[Path], Path], flags: str = "") -> None:
        self._write, self._flags = write, flags.split()

    def prepare(self, folder: Path) -> None:
        self._file = self._write(folder)

    def begin(self, root: Path) -> None:
        root.mkdir()

    def work(self, root: Path, threads: int, resumes: bool) -> Work:
        return command("import", self._file, root / PROBLEM, *self._flags, "--threads", threads)

    def has_succeeded(self, life: Life) -> bool:
        """One that was killed after it wrote problem.json has nothing left to do."""
        return life.code == 0 or (life.code == 2 and "already holds a problem" in life.output)

    def check_life(self, root: Path, life: Life) -> None:
        if (root / PROBLEM / "problem.json").exists():
            require(
                command("verify", root / PROBLEM, "--quiet")() == 0, "a part passes for a whole"
            )

    def check_end(self, root: Path, reference: Path) -> None:
        require_same_bytes(root, reference)


class Generate(Job):
    def __init__(self, flags: str) -> None:
        self._flags = flags.split()

    def prepare(self, folder: Path) -> None:
        # With chunks of the usual size, only a problem of over 500 MB would save its progress.
        part._ENTRIES_IN_ALL_CHUNKS, part._CHUNKS_A_SAVE = 1 << 15, 3

    def begin(self, root: Path) -> None:
        root.mkdir()
        self._saved = 0.0

    def work(self, root: Path, threads: int, resumes: bool) -> Work:
        return command("generate", root / PROBLEM, *self._flags, "--threads", threads)

    def check_life(self, root: Path, life: Life) -> None:
        if life.saved or (life.code == 0 and "already holds" not in life.output):
            told = re.search(r"continuing from column ([\d,]+)", life.output)
            first = int(told[1].replace(",", "")) if told else 0
            require(first >= self._saved, f"{self._saved} columns were saved, and {first} kept")
        self._saved = (
            0.0 if life.code == 1 else life.saved or self._saved
        )  # an error leaves nothing

    def check_end(self, root: Path, reference: Path) -> None:
        require_same_bytes(root, reference)
