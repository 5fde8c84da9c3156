"""Share the slabs among MPI ranks. Each reads its own rows, and sends the leader its sums."""

import weakref
from collections.abc import Callable
from typing import Any

from pcdm_ooc.machine.ranks import Leader, Member
from pcdm_ooc.machine.threads import Heartbeat, ThreadPool
from pcdm_ooc.solvers.slabs.reading import Reading, SlabsOnDisk, SomeTally, merged


class _Share:
    """One rank's rows."""

    def __init__(self, member: Member, reading: Reading, threads: int | None) -> None:
        self._member, self._threads = member, threads or member.cores
        weakref.finalize(self, (thread_pool := ThreadPool(self._threads)).close)
        share = member.rank, member.size
        self.slabs = SlabsOnDisk(reading, thread_pool, member.heartbeat, None, share)

    def gather(self, begin: Callable[[], SomeTally], needs_tiles: bool) -> tuple[SomeTally, int]:
        return self.slabs.gather(begin, needs_tiles), self.slabs.bytes_read

    def tell(self) -> dict[str, int]:
        return {
            "first_row": self.slabs.rows.start,
            "rows": len(self.slabs.rows),
            "threads": self._threads,
            "read_bytes": self.slabs.bytes_read,
            "sent_bytes": self._member.messages.bytes_sent,
        }


class SlabsOnRanks:
    """The `Source` of all the ranks' rows."""

    def __init__(
        self, leader: Leader, reading: Reading, threads: int | None, heartbeat: Heartbeat
    ) -> None:
        self._leader, self._heartbeat, self.processes = leader, heartbeat, leader.size
        self._others_bytes = 0
        leader.hire(_Share, reading, threads)
        self._own: SlabsOnDisk = leader.agent.slabs

    @property
    def bytes_read(self) -> int:
        return self._others_bytes + self._own.bytes_read

    @property
    def share_done(self) -> float:
        return self._own.share_done

    def gather(self, begin: Callable[[], SomeTally], needs_tiles: bool = True) -> SomeTally:
        answers = self._leader.all(_Share.gather, begin, needs_tiles, heartbeat=self._heartbeat)
        self._others_bytes = sum(bytes_read for _, bytes_read in answers[1:])
        return merged(tally for tally, _ in answers)

    def report(self) -> list[dict[str, Any]]:
        """Return each rank's figures."""
        return self._leader.ask_all(_Share.tell)
