"""The `pcdm` command. Each subcommand imports its work when it runs, so that --help is quick."""

import contextlib
import errno
import importlib
import os
import signal
import sys
from collections.abc import Sequence

from pcdm_ooc.cli import (
    compile_,
    export,
    fit,
    generate,
    import_,
    info,
    path,
    plot,
    predict,
    reproduce,
    resume,
    score,
    solve,
    verify,
)
from pcdm_ooc.cli.parsing import build_parser
from pcdm_ooc.cli.printing import show
from pcdm_ooc.errors import InputError, with_flags
from pcdm_ooc.machine.address_space import require_address_space
from pcdm_ooc.machine.signals import Stopped, StopRequest, handling_stops
from pcdm_ooc.progress import tell

_COMMANDS = (
    fit,
    generate,
    import_,
    export,
    info,
    verify,
    solve,
    path,
    resume,
    score,
    predict,
    plot,
    reproduce,
    compile_,
)
_LIBRARY_BYTES = 384 << 20  # of address space, for NumPy, SciPy, Numba and HDF5
_EXITS = {"max-epochs": 3, "max-time": 3, "stalled": 3, "diverged": 3}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    _occupy_closed_streams()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads spin on our cores
    try:
        with contextlib.ExitStack() as stack:
            member = None
            if "--distributed" in words:
                from pcdm_ooc.machine import ranks

                # Only the leader reads the words, so a mistake in them is reported once.
                if isinstance(member := ranks.join(), ranks.Follower):
                    importlib.import_module("pcdm_ooc.runs.launch")  # while the leader does so too
                    member.serve()
                    return 0
                stack.enter_context(ranks.leading(member))
            return _run(words, member)
    except (InputError, OSError, MemoryError, Stopped) as error:
        message, code = _explain(error)
        tell(f"pcdm: {message}")
        if "--json" in words:
            show({"status": "error", "error": message}, as_json=True)
        return code


def _run(words: list[str], leader: object) -> int:
    arguments, stop = vars(build_parser(_COMMANDS).parse_args(words)), StopRequest()
    command, as_json = arguments.pop("command"), arguments.pop("json")
    require_address_space(_LIBRARY_BYTES, "loading the libraries")
    if arguments.pop("distributed", False):
        arguments["leader"] = leader
    if command in (solve, path, resume):  # they stop at the next moment fit for a checkpoint
        handler, arguments["stop"] = stop.note, stop
    else:
        handler, sys.unraisablehook = stop.note_and_raise, stop.raise_again
    if command is fit:  # it stops at once while it imports, and later as they do
        arguments["stop"] = stop
    with handling_stops(handler):
        report = command.run(**arguments)
        shown = report if as_json else getattr(command, "SHOWN", report)
        show({name: report.get(name) for name in shown}, as_json)
    status = report.get("status") if "stop" in arguments else None
    if status == "interrupted":
        return 128 + (stop.number or signal.SIGINT)
    return _EXITS.get(status or "", 0)


def _explain(error: BaseException) -> tuple[str, int]:
    if isinstance(error, Stopped):
        return f"stopped by {error}", 128 + error.number
    if isinstance(error, MemoryError):
        return f"error: out of memory. {error}".rstrip(), 1
    is_bad_path = isinstance(error, FileNotFoundError | NotADirectoryError | PermissionError)
    is_bad_path |= getattr(error, "errno", None) in (errno.ENAMETOOLONG, errno.ELOOP)
    return f"error: {with_flags(error)}", 2 if isinstance(error, InputError) or is_bad_path else 1


def _occupy_closed_streams() -> None:
    """Or the next file opened would take a stream's number, and get what is written to it."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)
