"""A file's format, told by its content."""

import importlib
import itertools
import re

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats import libsvm, matrix_market, tables
from pcdm_ooc.formats.reading import Matrix, Request
from pcdm_ooc.formats.streams import Stream
from pcdm_ooc.formats.text import Lines, lines_of

_BINARY = {  # each is imported when needed, for h5py is slow to
    b"\x93NUMPY": "numpy_files.read_npy",
    b"PK\x03\x04": "numpy_files.read_npz",
    b"\x89HDF\r\n\x1a\n": "hdf5.read",
    b"MATLAB 7.3 MAT": "hdf5.read",
    b"MATLAB 5.0 MAT": "matlab.read",
}
_MATRIX_MARKET = re.compile(rb"\s*%{1,2}matrixmarket\s", re.IGNORECASE)
_LINE = re.compile(rb"^[ \t]*([^#\s][^#\n]{0,200})", re.MULTILINE)
_PAIR = re.compile(rb"(^|[ \t])(-?\d+|qid):")
_LABEL_ALONE = re.compile(rb"[-+.\deEdD]+\s*")
_LINES_LOOKED_AT, _BYTES_LOOKED_AT = 200, 1 << 16


def _is_libsvm(text: bytes, is_for_targets: bool) -> bool:
    """Its first line with more than a label has index:value pairs. A table's title could too."""
    lines = (found[1] for found in itertools.islice(_LINE.finditer(text), _LINES_LOOKED_AT))
    telling = [line for line in lines if not _LABEL_ALONE.fullmatch(line)]
    if is_for_targets:
        return False
    return (
        not telling
        or 2 * sum(bool(_PAIR.search(line)) for line in telling) > len(telling)
        or (not telling[0][:1].isalpha() and bool(_PAIR.search(telling[0])))
    )


def read_matrix(request: Request) -> tuple[Matrix, Stream]:
    stream = request.stack.enter_context(Stream.open(request.path))
    for magic, reader in _BINARY.items():
        if stream.head.startswith(magic):
            module, _, name = reader.partition(".")
            read = getattr(importlib.import_module(f"{__package__}.{module}"), name)
            return read(request, stream.as_file(request.scratch / "copy")), stream
    if request.key is not None:
        raise InputError(f"--key is for files with several arrays, and {request.path} is text")
    text, start = lines_of(stream), list[Lines]()
    for lines in text:
        start.append(lines)
        if sum(len(own.text) for own in start) >= _BYTES_LOOKED_AT:
            break
    head, text = b"".join(lines.text for lines in start), itertools.chain(start, text)
    if _MATRIX_MARKET.match(head):
        return matrix_market.read(request, text), stream
    module_read = libsvm.read if _is_libsvm(head, request.is_for_targets) else tables.read
    return module_read(request, text), stream
