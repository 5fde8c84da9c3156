"""A command's report on standard output, as JSON or for reading."""

import json
import os
import sys
from collections.abc import Mapping
from typing import Any

from pcdm_ooc.errors import ResourceError
from pcdm_ooc.objectives.registry import MEASURES
from pcdm_ooc.quantities import format_size

_ONLY_IN_JSON = (
    "kind",
    "format_version",
    "dual",
    "method_reason",
    "options",
    "versions",
    "hardware",
)
_ROUGH = (
    "suboptimality",
    "duality_gap",
    "epochs",
    "passes",
    "seconds",
    "wall_seconds",
    "compile_seconds",
    "relative_suboptimality",
    "distance",
    "optimality",
    "accuracy",
    "auc",
    "concordance",
    "validation_error",
    "beta",
    "parallel",
    "epochs_spread",
    "largest_deviation",
)
_PATH_COLUMNS = {
    "lam": ".6g",
    "nonzeros": ",",
    "validation_error": ".5g",
    "standard_error": ".3g",
    **{f"validation_{name}": ".5g" for name in MEASURES if name != "error"},
}
_RUN_COLUMNS = {
    "status": "",
    "epochs": ",.1f",
    "seconds": ".3g",
    "objective": ".10g",
    "suboptimality": ".2e",
    "duality_gap": ".2e",
    "nonzeros": ",",
}
_HELD_OUT_COLUMNS = {"model": ".5g", "no_features": ".5g"}
_TABLES = ("parallel", "ranks")
_NAME_WIDTH = 20


def _text(name: str, value: Any) -> str:
    if name == "forecast":
        passes = value["passes"] and "{:,} to {:,}".format(*value["passes"])
        return _lines(value | {"passes": passes}).replace("\n", "\n" + " " * _NAME_WIDTH)
    if isinstance(value, Mapping) and "became" in value:
        return f"{_text('', value['column'])}: {value['became']}"
    if isinstance(value, Mapping) and "choice" in value:
        return _text("", f"{value['choice']}  [{value['flag']}]")
    if name == "held_out":
        rows = [figures | {"label": measure} for measure, figures in value.items()]
        return _table(rows, _HELD_OUT_COLUMNS)
    if isinstance(value, Mapping):
        return ", ".join(
            f"{key.replace('_', ' ') if name in _TABLES else key} "
            f"{_text(key if name == 'ranks' else name, part)}"
            for key, part in value.items()
            if part is not None
        )
    if isinstance(value, list):
        if name == "path" and value:
            return _table(value, _PATH_COLUMNS)
        if name == "runs" and isinstance(value[0], Mapping):
            return _table(value, _RUN_COLUMNS)
        is_table = any(isinstance(part, Mapping) for part in value)
        return ("\n" + " " * _NAME_WIDTH if is_table else ", ").join(
            _text(name, part) for part in value
        )
    if name.endswith("bytes"):
        return format_size(value)
    if isinstance(value, float):
        rough = ",.0f" if 1e3 <= value < 1e9 else ".4g"
        return format(value, rough if name in _ROUGH else ".13g")
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return str(value) if str(value).isprintable() else ascii(value)


def _table(rows: list[dict[str, Any]], layouts: dict[str, str]) -> str:
    """Lay rows out in columns, with any label after each."""
    names = [name for name in layouts if any(row.get(name) is not None for row in rows)]
    cells = (
        ["" if row.get(n) is None else format(row[n], layouts[n]) for n in names] for row in rows
    )
    lines = [[name.replace("_", " ") for name in names], *cells]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    labels = ["", *(_text("", row.get("label", "")) for row in rows)]
    return ("\n" + " " * _NAME_WIDTH).join(
        "  ".join([*map(str.rjust, line, widths), label]).rstrip()
        for line, label in zip(lines, labels, strict=True)
    )


def _lines(report: Mapping[str, Any]) -> str:
    return "\n".join(
        f"{name.removesuffix('_bytes').replace('_', ' '):<{_NAME_WIDTH}}{_text(name, value)}"
        for name, value in report.items()
        if value is not None and name not in _ONLY_IN_JSON
    )


def show(report: Mapping[str, Any], as_json: bool) -> None:
    text = json.dumps(report, indent=2) if as_json else _lines(report)
    if sys.stdout is None:
        return
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        # Python would fail on the same stream again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise ResourceError(f"could not write standard output: {error.strerror}") from error
