"""The cores and memory that this job may really use, which can be far less than the host's."""

import contextlib
import math
import os
import platform
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

from pcdm_ooc.quantities import parse_count, parse_size

MAX_THREADS = 1024
PROCESS_BYTES = 256 << 20
"""What Python, the libraries and the compiler take, before any data."""

_DEFAULT_SHARE = 0.85
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def _words(*path: str | Path) -> list[str]:
    """Without pathlib, whose cost would show in a solve of some milliseconds."""
    try:
        with open(os.path.join(*path), "rb", buffering=0) as file:
            return os.fsdecode(file.read()).split()
    except OSError:
        return []


def _cgroup_folders(controller: str) -> Iterator[str]:
    """This process's cgroup and its ancestors, in either cgroup version: each may set a limit."""
    for line in _words(_OWN_CGROUPS):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            levels = [level for level in group.split("/") if level]
            for depth in range(len(levels) + 1):
                yield os.path.join(_CGROUP_ROOT, controller if controllers else "", *levels[:depth])


def own_cores() -> set[int]:
    has_affinity = hasattr(os, "sched_getaffinity")
    return os.sched_getaffinity(0) if has_affinity else set(range(os.cpu_count() or 1))


def usable_cores() -> int:
    cores = len(own_cores())
    for folder in _cgroup_folders("cpu"):
        limit = _words(folder, "cpu.max") or (
            _words(folder, "cpu.cfs_quota_us") + _words(folder, "cpu.cfs_period_us")
        )
        if len(limit) == 2 and limit[0].isdigit():
            cores = min(cores, math.ceil(int(limit[0]) / int(limit[1])))
    return max(cores, 1)


def thread_count(threads: object) -> int:
    """The user's --threads, or every usable core."""
    return usable_cores() if threads is None else parse_count("threads", threads, most=MAX_THREADS)


def usable_memory() -> int:
    """Bytes that this process could still fill. The page cache counts as free."""
    host = psutil.virtual_memory()
    room = int(host.available)
    for folder in _cgroup_folders("memory"):
        names = "memory.max", "memory.high", "memory.limit_in_bytes"
        limits = [int(word) for name in names for word in _words(folder, name) if word.isdigit()]
        if limits and min(limits) < host.total:
            words = _words(folder, "memory.stat")
            usage = dict(zip(words[::2], words[1::2], strict=False))
            room = min(room, min(limits) - int(usage.get("total_rss", usage.get("anon", 0))))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        room = min(room, address_space - psutil.Process().memory_info().vms)
    return max(room, 0)


def memory_budget(memory: object) -> int:
    """The user's --memory, or most of what this process has and could get."""
    if memory is not None:
        return parse_size("memory", memory)
    held = min(psutil.Process().memory_info().rss, PROCESS_BYTES)
    return int(_DEFAULT_SHARE * (usable_memory() + held))


def peak_memory() -> int:
    """The most that this process has held, mapped pages included."""
    words = _words("/proc/self/status")
    if "VmHWM:" in words:  # getrusage would count what the parent held before it started us
        return int(words[words.index("VmHWM:") + 1]) * 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if platform.system() == "Darwin" else peak * 1024


def describe_hardware() -> dict[str, object]:
    processor = platform.machine()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        named = next(line for line in lines if line.startswith("model name"))
        processor = named.partition(":")[2].strip()
    return {
        "processor": processor,
        "usable_cores": usable_cores(),
        "memory_bytes": psutil.virtual_memory().total,
        "system": f"{platform.system()} {platform.release()}",
    }
