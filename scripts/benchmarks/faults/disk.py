"""What a disk would hold after a power cut: a record of all that was synced in one folder."""

import contextlib
import dataclasses
import enum
import os
import random
import shutil
import stat
from pathlib import Path

Tree = dict[str, "bytes | Tree"]


class Cut(enum.Enum):
    """Which of the changes to names that were not synced survive. Unsynced data never does."""

    STRICT = "no unsynced names"
    NAMES = "all names"
    SOME_NAMES = "some unsynced names"


@dataclasses.dataclass
class _Inode:
    descriptor: int
    """Held open, or a new file could take the number of a deleted one."""
    is_folder: bool
    content: bytes = b""
    entries: dict[str, "_Inode"] = dataclasses.field(default_factory=dict)


class Disk:
    """All that `root` holds at first counts as synced."""

    def __init__(self, root: Path) -> None:
        self._root = root.resolve()
        self._inodes: dict[int, _Inode] = {}
        self._sync_all()

    def close(self) -> None:
        while self._inodes:
            os.close(self._inodes.popitem()[1].descriptor)

    def sync(self, path: Path) -> None:
        """Note a file's content, or a folder's names. Neither implies the other."""
        if path.resolve().is_relative_to(self._root):
            self._sync(self._inode(path))

    def cut_power(self, cut: Cut, chance: random.Random) -> None:
        """Put the folder back to what survives."""
        survivors = self._survivors(self._inode(self._root), cut, chance)
        self.close()
        shutil.rmtree(self._root)
        _write(self._root, survivors)
        self._sync_all()

    def _inode(self, path: Path | str, folder: int | None = None) -> _Inode:
        descriptor = os.open(path, os.O_RDONLY, dir_fd=folder)
        status = os.fstat(descriptor)
        if status.st_ino in self._inodes:
            os.close(descriptor)
        return self._inodes.setdefault(
            status.st_ino, _Inode(descriptor, stat.S_ISDIR(status.st_mode))
        )

    def _entries_now(self, folder: _Inode) -> dict[str, _Inode]:
        entries = {}
        with contextlib.suppress(FileNotFoundError):  # the folder was deleted
            for name in os.listdir(folder.descriptor):
                with contextlib.suppress(FileNotFoundError):  # by another of the job's threads
                    entries[name] = self._inode(name, folder.descriptor)
        return entries

    def _sync(self, inode: _Inode) -> None:
        if inode.is_folder:
            inode.entries = self._entries_now(inode)
        else:
            inode.content = os.pread(inode.descriptor, os.fstat(inode.descriptor).st_size, 0)

    def _sync_all(self) -> None:
        for path in (self._root, *self._root.rglob("*")):
            self._sync(self._inode(path))

    def _survivors(self, folder: _Inode, cut: Cut, chance: random.Random) -> Tree:
        synced, now = folder.entries, self._entries_now(folder)
        versions = {Cut.STRICT: [synced], Cut.NAMES: [now], Cut.SOME_NAMES: [synced, now]}[cut]
        tree: Tree = {}
        fates: dict[int, dict[str, _Inode]] = {}  # by inode, so that a rename stays atomic
        for name, latest in sorted((synced | now).items()):
            fate = fates.setdefault(latest.descriptor, chance.choice(versions))
            if (inode := fate.get(name)) is None:
                continue
            if inode.is_folder:
                tree[name] = self._survivors(inode, cut, chance)
            else:  # a file's new length can reach the disk without its data
                has_grown = cut is not Cut.STRICT and chance.random() < 0.5
                length = has_grown * os.fstat(inode.descriptor).st_size
                tree[name] = inode.content.ljust(length, b"\0")
        return tree


def _write(folder: Path, tree: Tree) -> None:
    folder.mkdir()
    for name, held in tree.items():
        if isinstance(held, bytes):
            (folder / name).write_bytes(held)
        else:
            _write(folder / name, held)
