"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is ever unpickled."""

import math
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats import arrays
from pcdm_ooc.formats.arrays import Variable, blaming, read_chosen
from pcdm_ooc.formats.reading import FileMatrix, Request

TARGETS_NAME, EVENTS_NAME, WEIGHTS_NAME, OFFSET_NAME = "b", "event", "sample_weights", "offset"
STRATA_NAME, ENTRY_NAME = "strata", "entry"
_SPARSE = {
    "csr": (arrays.compressed_rows, ("indptr", "indices", "data")),
    "csc": (arrays.compressed_columns, ("indptr", "indices", "data")),
    "coo": (arrays.coordinates, ("row", "col", "data")),
}


class Npy:
    """Reading forwards costs no seeks, so the stream may be compressed."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        """The header must fit the stream's `size`, since room is made for what it promises."""
        is_first_version = npy.read_magic(stream)[0] == 1
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        with warnings.catch_warnings(action="ignore"):
            shape, self.is_transposed, self.dtype = read_header(stream)
        if min(shape, default=0) < 0:
            raise ValueError(f"its shape is {shape}")
        self.shape: tuple[int, ...] = shape[::-1] if self.is_transposed else shape
        self._stream, self._start = stream, stream.tell()
        if self._start + math.prod(shape) * self.dtype.itemsize > size and not self.dtype.hasobject:
            raise ValueError("it is cut short")

    def read(self, span: slice) -> np.ndarray:
        if self.dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded: save plain arrays")
        size = (span.stop - span.start) * self.dtype.itemsize
        self._stream.seek(self._start + span.start * self.dtype.itemsize)
        if len(content := self._stream.read(size)) < size:
            raise ValueError("it is cut short")
        return np.frombuffer(content, self.dtype)

    def as_variable(self) -> Variable:
        variable = arrays.dense(self)
        return variable.transposed() if self.is_transposed else variable


def read_npy(request: Request, file: Path) -> FileMatrix:
    with blaming(request.path):
        array = Npy(request.stack.enter_context(open(file, "rb")), file.stat().st_size)  # noqa: SIM115
        if len(array.shape) not in (1, 2):
            raise ValueError(f"it has {len(array.shape)} dimensions, and a matrix has 2")
    return read_chosen(request, {"": array.as_variable()}, "npy")


def read_whole(path: Path) -> np.ndarray:
    """A .npy file of real numbers or of text."""
    with blaming(path), open(path, "rb") as stream:
        array = Npy(stream, path.stat().st_size)
        if array.dtype.kind not in "biufSUO":
            raise ValueError(f"it is {array.dtype}, not real numbers or text")
        values = array.read(slice(0, math.prod(array.shape))).reshape(array.shape)
    return values.T if array.is_transposed else values


def _sparse_format(members: Mapping[str, Npy], prefix: str, rows: int, cols: int) -> str:
    """Where none is stated, the count of offsets tells it, unless the sides are equal."""
    if f"{prefix}format" in members:
        return str(members[f"{prefix}format"].read(slice(0, 1)).astype(str)[0])
    if f"{prefix}indptr" not in members:
        return "coo"
    if rows == cols:
        raise ValueError("it is square, and does not say if it is CSR or CSC: add format='csr'")
    return "csc" if members[f"{prefix}indptr"].shape == (cols + 1,) else "csr"


def _sparse(members: Mapping[str, Npy], prefix: str) -> Variable:
    if (shape := members.get(f"{prefix}shape")) is None:
        raise ValueError("its sparse matrix has no shape: save it with scipy.sparse.save_npz")
    if math.prod(shape.shape) != 2 or shape.dtype.kind not in "iu":
        raise ValueError("it does not have 2 dimensions")
    rows, cols = shape.read(slice(0, 2)).tolist()
    kind = _sparse_format(members, prefix, rows, cols)
    if kind not in _SPARSE:
        raise ValueError(f"it is in SciPy's {kind} format: save its .tocsr() instead")
    make, names = _SPARSE[kind]
    return make((rows, cols), *(members[prefix + name] for name in names))


def variables_in(request: Request, file: Path) -> dict[str, Variable]:
    """The arrays of a sparse matrix may share a folder, whose name it then has."""
    with blaming(request.path):
        archive = request.stack.enter_context(zipfile.ZipFile(file))
        members = {
            entry.filename.removesuffix(".npy"): Npy(
                request.stack.enter_context(archive.open(entry)), entry.file_size
            )
            for entry in archive.infolist()
            if entry.filename.endswith(".npy") and not Path(entry.filename).name.startswith("._")
        }
        if not members:
            if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()):
                raise InputError(f"{request.path} is an Excel or other spreadsheet: save it as CSV")
            raise InputError(f"{request.path} is a zip file without arrays: unpack it first")
        variables, used = {}, set()
        for prefix in (n.removesuffix("data") for n in members if Path(n).name == "data"):
            marks = [("format",), *(names for _, names in _SPARSE.values())]
            if not any(all(prefix + name in members for name in names) for names in marks):
                continue
            variables[prefix.rstrip("/")] = _sparse(members, prefix)
            used |= {prefix + n for n in ("shape", "data", "indptr", "indices", "row", "col")}
    plain = (name for name in members if name not in used and len(members[name].shape) in (1, 2))
    return variables | {name: members[name].as_variable() for name in plain}


def read_npz(request: Request, file: Path) -> FileMatrix:
    variables = variables_in(request, file)
    spills = {WEIGHTS_NAME: request.sample_weights, OFFSET_NAME: request.offsets}
    spills |= {STRATA_NAME: request.strata, ENTRY_NAME: request.entries}
    if variables.keys() - {TARGETS_NAME, EVENTS_NAME, *spills} == {""}:  # as we export it
        if request.target is None and TARGETS_NAME in variables:
            request.target, request.usual_event = TARGETS_NAME, EVENTS_NAME
        for name in (spills.keys() & variables.keys()) - {request.target, request.event}:
            vector, source = request.for_vector(spills[name]), f"{request.path}, {name}"
            arrays.add_targets(vector, variables.pop(name), source)
            vector.require_vector(source, variables[""].shape[0])
    return read_chosen(request, variables, "npz")
