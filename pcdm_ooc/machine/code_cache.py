"""Compiled kernels, kept on disk between processes.

Numba's own cache misses edits to a helper in another file, fails where nothing is writable, and
crashes on a cut-off file. Here each compiled signature is one checksummed file, named after all
the sources that hold kernels and put in place by a rename. Any failure means compiling again.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler, serialize
from numba.core.caching import NullCache

_DIGEST_BYTES = hashlib.sha256().digest_size


@functools.cache
def _sources_digest() -> str:
    digest = hashlib.sha256(f"{sys.version} {numba.__version__}".encode())
    for package in ("pcdm_ooc", "pcdm_generator"):
        spec = importlib.util.find_spec(package)
        for root in (spec and spec.submodule_search_locations) or ():
            for path in sorted(Path(root).rglob("*.py")):
                source = path.read_bytes()
                if b"numba" in source or b"machine.jit" in source:
                    digest.update(source)
    return digest.hexdigest()[:20]


def _is_private(folder: Path) -> bool:
    """Cached code is executed, so it is read only from where no other user can write."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.lstat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


@functools.cache
def cache_folder() -> Path | None:
    """The first usable place for compiled code, if there is any."""
    name = f"pcdm-ooc-{os.getuid()}" if hasattr(os, "getuid") else "pcdm-ooc"
    places: list[Callable[[], str | Path]] = [
        lambda: os.environ["NUMBA_CACHE_DIR"],
        lambda: os.environ["XDG_CACHE_HOME"],
        lambda: Path.home() / ".cache",
        tempfile.gettempdir,
    ]
    for place in places:
        with contextlib.suppress(KeyError, OSError, RuntimeError):
            root = Path(place()).absolute() / name
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(root) and os.access(root, os.W_OK):
                return root / _sources_digest()
    return None


class CodeCache(NullCache):
    """One kernel's compiled signatures, behind the interface that Numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        folder = cache_folder()
        key = f"{signature} {codegen.magic_tuple()} {numba.config.BOUNDSCHECK}"
        return folder and folder / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:20]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        path = self._path(signature, context.codegen())
        try:
            stored = path.read_bytes() if path else b""
        except OSError:
            return None
        digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(payload).digest() != digest:
            return None
        # Numba would refresh its context first: 0.3 s of imports that only compiling needs.
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        path = self._path(signature, compiled.codegen)
        if path is None or compiled.library.has_dynamic_globals:
            return
        payload = serialize.dumps(compiled._reduce())
        with contextlib.suppress(OSError):
            path.parent.mkdir(exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as aside:
                aside.write(hashlib.sha256(payload).digest() + payload)
            os.replace(aside.name, path)
