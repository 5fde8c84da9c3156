"""What must hold of a run that was stopped and started again, for the trials that do so."""

import itertools
import json
import math
from pathlib import Path

from pcdm_ooc.checkpointing.history import HEADER, as_text, read_log
from pcdm_ooc.results.folder import LOG, RESULT

_METHODS_THAT_LOG_EACH_EPOCH = ("async", "sync", "stream", "blockwise")


class Broken(Exception):
    """A promise was not kept."""


def require(holds: object, fault: str) -> None:
    if not holds:
        raise Broken(fault)


def require_whole_log(run: Path) -> None:
    """Of a run that has ended: no row may be torn, repeated or missing."""
    rows, result = read_log(run / LOG), json.loads((run / RESULT).read_text())
    require((run / LOG).read_text() == HEADER + as_text(rows), "the log has a torn row")
    require(rows[-1].updates == result["updates"], "the log lacks its last row")
    for earlier, later in itertools.pairwise(rows):
        rises = earlier.updates < later.updates and earlier.seconds <= later.seconds
        require(rises, f"the log goes back or repeats itself at {later}")
    is_one_fit = not result.get("path") and len(result.get("classes") or ()) <= 2
    if is_one_fit and result["method"] in _METHODS_THAT_LOG_EACH_EPOCH:
        missing = set(range(math.ceil(min(rows[-1].epoch, 100)))) - {row.epoch for row in rows}
        require(not missing, f"the log lacks the epochs {sorted(missing)}")
