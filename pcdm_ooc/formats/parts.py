"""Which files make up the data: one, several, or those in a folder."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.storage.manifest import MANIFEST
from pcdm_ooc.storage.writer import WORKSHOP

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__", "NULL"
_DIGITS = re.compile(r"(\d+)", re.ASCII)
_ABOUT_THE_DATA = re.compile(
    r"(readme|licen[cs]e|copying|citation)(\.\w+)?|.*(\.crc|\$folder\$)", re.I
)
_LOGGED_TABLES = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


class Part(NamedTuple):
    path: Path
    keys: dict[str, str]
    """From the folders above it that are named key=value."""


def is_beside_data(name: str) -> bool:
    """Whether a file or folder of this name is for other programs, or for people."""
    is_hidden = (name.startswith(".") and name != "..") or (
        name.startswith("_") and "=" not in name
    )
    return is_hidden or bool(_ABOUT_THE_DATA.fullmatch(name))


def _natural(path: Path) -> list[list[Any]]:
    """A key by which part-2 comes before part-10."""
    words = (_DIGITS.split(name) for name in path.parts)
    return [[(int(own), own) if k % 2 else own for k, own in enumerate(name)] for name in words]


def _is_ours(folder: Path) -> bool:
    return any((folder / name).exists() for name in (MANIFEST, WORKSHOP, "checkpoint.h5"))


def _in_folder(folder: Path, request: Request) -> list[Part]:
    if _is_ours(folder):
        raise InputError(f"{folder} is the folder of a problem or a run, not of data files")
    for name, kind in _LOGGED_TABLES.items():
        if (folder / name).exists():
            raise InputError(
                f"{folder} is a {kind} table, whose files may hold rows that were since deleted: "
                "save it as plain Parquet"
            )
    if (folder / "_temporary").exists() and not (folder / "_SUCCESS").exists():
        raise InputError(f"{folder} has _temporary but no _SUCCESS, so its writer has not finished")

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}")

    given = request.target, request.event, request.choices.covariates
    others, parts, seen = {os.path.realpath(own) for own in given if own}, [], set[str]()
    for place, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(place)) in seen:
            raise InputError(f"{place} leads back to {real}, whose rows would count twice")
        seen.add(real)
        folders[:] = [n for n in folders if not (is_beside_data(n) or _is_ours(Path(place, n)))]
        pairs = (name.partition("=") for name in Path(place).relative_to(folder).parts)
        keys = {
            unquote(k): "" if v in _NO_VALUE else unquote(v) for k, mark, v in pairs if mark and k
        }
        paths = (Path(place, name) for name in files if not is_beside_data(name))
        parts += [Part(path, keys) for path in paths if os.path.realpath(path) not in others]
    if not parts:
        raise InputError(f"{folder} is empty: it holds no data file")
    return sorted(parts, key=lambda part: _natural(part.path))


def parts_of(request: Request) -> list[Part] | None:
    """None for a single file. Paths keep their order, unless they differ only in their numbers."""
    paths = list(request.sources or [request.path])
    if len(paths) == 1 and not paths[0].is_dir():
        return None
    if len({_DIGITS.sub("0", str(path)) for path in paths}) == 1:
        paths.sort(key=_natural)
    return [
        part
        for path in paths
        for part in (_in_folder(path, request) if path.is_dir() else [Part(path, {})])
    ]
