"""What `solve` and `resume` say of a run that did not converge."""

import shlex
from typing import Any

from pcdm_ooc.progress import tell

_ADVICE = {
    "interrupted": "stopped by a signal, and saved. Continue with: {resume}",
    "max-time": "reached --max-time before converging, and saved. Continue with: {resume}",
    "max-epochs": "reached --max-epochs before converging, and saved. Continue with: {resume}",
    "stalled": "{message}. The result is saved",
    "diverged": "the objective overflowed or diverged, so no solution is saved. Scale the data "
    "down if it holds huge values; otherwise try: {resume} --threads 1",
}


def report(result: dict[str, Any] | None, folder: str) -> dict[str, Any]:
    assert result is not None
    if advice := _ADVICE.get(result["status"]):
        from pcdm_ooc.solving.finishing import STALLED  # NumPy would slow --help

        resume = f"pcdm resume {shlex.quote(folder)}"
        tell("pcdm: " + advice.format(resume=resume, message=result.get("message") or STALLED))
    return result
