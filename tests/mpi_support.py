"""A real mpiexec, on loopback."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
LOOPBACK = {"HYDRA_IFACE": "lo", "UCX_NET_DEVICES": "lo", "FI_TCP_IFACE": "lo"}


def launch(ranks, *words):
    return subprocess.Popen(
        [MPIEXEC, "-n", str(ranks), *map(str, words)],
        env=os.environ | LOOPBACK,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def ended(process, seconds=300):
    with process:
        try:
            out, err = process.communicate(timeout=seconds)
        finally:
            process.terminate()
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)
