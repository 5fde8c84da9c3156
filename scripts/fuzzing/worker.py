"""The child process: it takes cases from one pipe, and puts their outcomes in another."""

import os
import shutil
import sys
from multiprocessing.connection import Connection
from pathlib import Path

from fuzzing import judging
from fuzzing.cases import Outcome
from fuzzing.coverage import Coverage
from fuzzing.limits import CpuClock, cap_memory_and_disk


def serve(connection: Connection) -> None:
    cap_memory_and_disk()
    judging.prepare()
    clock, coverage, folder = CpuClock(), Coverage(), Path("case").absolute()
    while True:
        try:
            case = connection.recv()
        except EOFError:
            return
        with clock.running():
            os.chdir(folder.parent)
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            os.chdir(folder)
            case.write_files(folder)
            with coverage.watching():
                verdict, signature, details = judging.judge(case)
        connection.send(Outcome(verdict, clock.seconds, coverage.take_new(), signature, details))


if __name__ == "__main__":
    serve(Connection(int(sys.argv[1])))
