"""A job's trials. In each, it is struck and started again until it ends, and is then checked."""

import contextlib
import functools
import gc
import io
import random
import re
import shutil
import traceback
from collections import Counter
from pathlib import Path

from benchmarks.faults import full_disk
from benchmarks.faults.disk import Cut, Disk
from benchmarks.faults.fits import Fit
from benchmarks.faults.jobs import Job
from benchmarks.faults.lives import Aim, Life, live
from benchmarks.promises import require
from pcdm_ooc.progress import tell

TRIALS, FAILURES = "trials", "failures"
KILLS, CUTS, LATE_CUTS, FULL_DISKS = "kills", "power cuts", "cuts after success", "full disks"

_CLOCK, _PROBLEM = "at a random time", "writing a problem or a copy"
_CHECKPOINT, _OUTCOME, _NAMES = "writing a checkpoint", "writing the outcome", "at a sync or rename"
_PATTERNS = {
    _CHECKPOINT: r"/\.?checkpoint\.[\w.-]+$",
    _OUTCOME: r"/\.?(solution|path|result)\.[\w.-]+$",
    _PROBLEM: r"/problem(/|$)|(unlink|rmdir) [^/]+$",
    _NAMES: r"^\w+ (fsync|fdatasync|replace|rename|link) ",
}
_WEIGHTS = {_CLOCK: 8, _CHECKPOINT: 5, _OUTCOME: 1.5, _PROBLEM: 8, _NAMES: 4}
MOMENTS = tuple(_WEIGHTS)
_MOST_FAULTS_A_TRIAL, _MOST_FAILURES = 12, 5
_ALARMS = re.compile("Traceback|damaged|is missing")


class Trials:
    """It must be made in a process of its own, which every life of the job is forked from."""

    def __init__(self, job: Job, folder: Path) -> None:
        self._job, self._folder, self._reference = job, folder, folder / "reference"
        self.tally = Counter[str]()
        job.prepare(folder)
        for threads in (3, 1):  # here, so that each life finds its kernels loaded
            job.begin(self._reference)
            with contextlib.redirect_stderr(io.StringIO()) as printed:
                code = job.work(self._reference, threads, False)()
            require(code == 0, f"undisturbed, it printed:\n{printed.getvalue()}")
            job.check_end(self._reference, self._reference)
            if threads > 1:
                shutil.rmtree(self._reference)
        gc.freeze()  # or a life's first collection would copy every page
        job.begin(measured := folder / "measured")
        with contextlib.closing(Disk(measured)) as disk:
            self._usual = live(job.work(measured, 1, False), disk)
        self._counts = {
            name: sum(bool(re.search(pattern, moment)) for moment in self._usual.moments)
            for name, pattern in _PATTERNS.items()
        }
        is_aimed = not isinstance(job, Fit) or self._counts[_OUTCOME] * self._counts[_CHECKPOINT]
        require(bool(is_aimed), "a run's files have names that no kill is aimed at")

    def run(self, kills: int, full_disks: int, seed: str, keep: Path) -> None:
        """A trial that fails is copied to a folder whose name starts as `keep` does."""
        self._seed, self._keep = seed, keep
        while (left := kills - self.tally[KILLS] - self.tally[CUTS]) and self._goes_on():
            self._try(self._folder / "trial", left, is_filled=False)
        if full_disks:
            with full_disk.small_disk(small := self._folder / "small"):
                while (left := full_disks - self.tally[FULL_DISKS]) and self._goes_on():
                    self._try(small / "trial", left, is_filled=True)

    def _goes_on(self) -> bool:
        return self.tally[FAILURES] < _MOST_FAILURES

    def _try(self, root: Path, most: int, is_filled: bool) -> None:
        self._chance = random.Random(f"{self._seed} {self.tally[TRIALS]}")
        self._story: list[str] = []
        self.tally[TRIALS] += 1
        self._job.is_short_of_disk = is_filled
        self._job.begin(root)
        try:
            strike = self._fill_disks if is_filled else self._kill_and_cut
            strike(root, min(most, _MOST_FAULTS_A_TRIAL))
            self._job.check_end(root, self._reference)
        except (Exception, SystemExit) as error:  # `confirm_with_scipy` exits
            self.tally[FAILURES] += 1
            shutil.copytree(root, kept := Path(f"{self._keep}-{self.tally[TRIALS]}"))
            (kept / "story.txt").write_text("\n".join([*self._story, traceback.format_exc()]))
            cause = f"{type(error).__name__}: {error}"
            tell(f"FAILED with {cause}\n  {kept} has its files, and its lives in story.txt")
        shutil.rmtree(root)

    def _kill_and_cut(self, root: Path, most: int) -> None:
        chance, reach = self._chance, self._chance.choice((1.0, 0.4, 0.2))
        with contextlib.closing(Disk(root)) as disk:
            for _ in range(most):
                moment = self._draw_moment(root)
                life = self._live_until(moment, reach, root, disk)
                if not life.was_killed:
                    break
                self._story.append(f"KILLED {moment} {''.join(life.moments[-1:])}")
                is_cut = chance.random() < 0.5
                self.tally.update([moment, CUTS if is_cut else KILLS])
                if is_cut:
                    self._cut_power(disk)
                self._job.check_life(root, life)
            else:
                life = self._live(root, disk)
            require(self._job.has_succeeded(life), f"it exited with {life.code}:\n{life.output}")
            if chance.random() < 0.5:
                self.tally[LATE_CUTS] += 1
                self._cut_power(disk)
            self._job.check_life(root, life)

    def _fill_disks(self, root: Path, most: int) -> None:
        for _ in range(most):
            room = self._chance.choice((0, int(2 ** self._chance.uniform(8, 18))))
            number = int(self._chance.random() ** 2 * len(self._usual.moments))
            aim = Aim("", number, functools.partial(full_disk.fill, root.parent, room))
            self._story.append(f"THE DISK WILL FILL at moment {number}, but for {room} bytes")
            life = self._live(root, None, aim)
            full_disk.make_room(root.parent)
            self._job.check_life(root, life)
            was_full = bool(full_disk.COMPLAINT.search(life.output))
            self.tally[FULL_DISKS] += was_full
            if not (was_full and life.code == 1):
                break
        else:
            self._job.check_life(root, life := self._live(root, None))
        require(self._job.has_succeeded(life), f"it exited with {life.code}:\n{life.output}")

    def _draw_moment(self, root: Path) -> str:
        counts = self._counts | {_CLOCK: 1}
        counts[_PROBLEM] *= self._job.has_problem_to_write(root)
        weights = [_WEIGHTS[moment] * bool(counts[moment]) for moment in MOMENTS]
        return self._chance.choices(MOMENTS, weights)[0]

    def _live_until(self, moment: str, reach: float, root: Path, disk: Disk) -> Life:
        """The kill comes within the share `reach` of an undisturbed life, for more in a trial."""
        share, usual = 1 - self._chance.random(), self._usual
        if moment == _CLOCK:
            # Most of a small path's time goes into its plot, which needs fewer of the kills.
            is_early = usual.saved and self._chance.random() < 0.75
            seconds = usual.seconds_to_last_save if is_early else usual.seconds
            return self._live(root, disk, kill_after=share * reach * seconds)
        count = self._counts[moment] * (1 if moment in (_OUTCOME, _PROBLEM) else reach)
        return self._live(root, disk, Aim(_PATTERNS[moment], int((1 - share) * count)))

    def _live(
        self, root: Path, disk: Disk | None, aim: Aim | None = None, kill_after: float = 0.0
    ) -> Life:
        threads, resumes = self._chance.randint(1, 3), self._chance.random() < 0.3
        life = live(self._job.work(root, threads, resumes), disk, aim, kill_after)
        self._story.append(f"STARTED with {threads=}, {resumes=}\n{life.output}EXIT {life.code}")
        require(not _ALARMS.search(life.output), f"it printed:\n{life.output}")
        return life

    def _cut_power(self, disk: Disk) -> None:
        cut = self._chance.choices(list(Cut), (2, 1, 1))[0]
        self._story.append(f"POWER CUT, which keeps {cut.value}")
        disk.cut_power(cut, self._chance)
