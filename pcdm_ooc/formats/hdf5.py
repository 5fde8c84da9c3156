"""HDF5 files: AnnData's .h5ad, 10x Genomics' .h5, MATLAB's version 7.3, and plain datasets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats import arrays
from pcdm_ooc.formats.arrays import ELEMENTS_A_PIECE, Variable, blaming, words_of
from pcdm_ooc.formats.reading import Matrix, Request
from pcdm_ooc.formats.text import decode, shown
from pcdm_ooc.machine.team import spans

_COMPRESSED = ("indptr", "indices", "data")
_DEEPEST = 4
_NOT_MATRICES = ("char", "cell", "string", "function_handle")


class Dataset:
    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape, dataset.dtype

    def read(self, span: slice) -> np.ndarray:
        if len(self.shape) == 1:
            return self._dataset[span]
        (row, column), count = divmod(span.start, self.shape[1]), span.stop - span.start
        if count < self.shape[1]:
            return self._dataset[row, column : column + count]
        return self._dataset[row : row + count // self.shape[1]].ravel()


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return decode(value) if isinstance(value, bytes) else str(value)


def _variable(node: Any) -> Variable | None:
    attributes = node.attrs
    if isinstance(node, h5py.Dataset):
        if node.ndim not in (1, 2) or _text(attributes.get("MATLAB_class", "")) in _NOT_MATRICES:
            return None
        variable = arrays.dense(Dataset(node))
        if "MATLAB_empty" in attributes:
            return variable._replace(shape=(0, 0))
        return variable.transposed() if "MATLAB_class" in attributes else variable
    if "MATLAB_sparse" in attributes:
        shape = int(attributes["MATLAB_sparse"]), len(node["jc"]) - 1
        parts = (Dataset(node.get(name, np.empty(0, int))) for name in ("jc", "ir", "data"))
        return arrays.compressed_columns(shape, *parts)
    if not all(name in node for name in _COMPRESSED):
        return None
    parts = (Dataset(node[name]) for name in _COMPRESSED)
    if "barcodes" in node:  # 10x has a column for each cell, and we a row
        genes, cells = node["shape"][:2].tolist()
        return arrays.compressed_rows((cells, genes), *parts)
    kind = _text(attributes.get("encoding-type", attributes.get("h5sparse_format", "")))[:3]
    if kind not in ("csr", "csc"):
        return None
    rows, cols = map(int, attributes.get("shape", attributes.get("h5sparse_shape")))
    make = arrays.compressed_rows if kind == "csr" else arrays.compressed_columns
    return make((rows, cols), *parts)


def _variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Variable]]:
    for name, node in group.items():
        if isinstance(node, h5py.Dataset | h5py.Group) and not name.startswith("#"):
            if variable := _variable(node):
                yield prefix + name, variable
            elif isinstance(node, h5py.Group) and prefix.count("/") < _DEEPEST:
                yield from _variables(node, f"{prefix}{name}/")


def _names(node: Any, count: int) -> list[str] | None:
    if isinstance(node, h5py.Group):  # text that could have had gaps
        node = node.get("values")
    if node is None or node.shape != (count,):
        return None
    return words_of(Dataset(node), slice(0, count))


def _index(frame: Any) -> Any:
    if not isinstance(frame, h5py.Group):
        return None
    return frame.get(_text(frame.attrs.get("_index", "_index")))


def _add_annotation(request: Request, node: Any, source: str) -> None:
    """A column of AnnData's `obs`: plain, with a mask of missing values, or of categories."""
    is_group = isinstance(node, h5py.Group)
    if is_group and "mask" in node:
        for span in spans(len(node["mask"]), ELEMENTS_A_PIECE):
            if len(gaps := np.flatnonzero(node["mask"][span])):
                row = span.start + gaps[0] + 1
                raise InputError(f"{source}, row {row:,}: the target is missing")
        node, is_group = node["values"], False
    if not is_group and "categories" not in node.attrs:
        arrays.add_targets(request, arrays.dense(Dataset(node)), source)
        return
    categories = node["categories"] if is_group else node.file[node.attrs["categories"]]
    count = len(categories["values"] if isinstance(categories, h5py.Group) else categories)
    words, codes = np.array([*(_names(categories, count) or []), ""]), node
    for span in spans(len(codes := node["codes"] if is_group else codes), ELEMENTS_A_PIECE):
        request.targets.add_words(
            words[codes[span].clip(min=-1)].tolist(),
            lambda k, first=span.start: f"{source}, row {first + k + 1:,}",  # type: ignore[misc]
        )


def _read_anndata(request: Request, file: Any) -> Matrix:
    obs = file["obs"]
    columns = (
        [name for name in obs if name != "__categories"] if isinstance(obs, h5py.Group) else []
    )
    if (place := request.take_target(columns)) is not None:
        _add_annotation(request, obs[columns[place]], f"{request.path}, {shown(columns[place])}")
    variables = {
        name: variable
        for name, variable in _variables(file)
        if name in ("X", "raw/X") or name.startswith(("layers/", "obsm/"))
    }
    name = arrays.choose(request, variables, "X")
    matrix = arrays.as_matrix(variables[name], f"{request.path}, {shown(name)}", "h5ad")
    if not name.startswith("obsm/"):
        frame = file.get("raw/var" if name == "raw/X" else "var")
        matrix.names = _names(_index(frame), matrix.cols or 0)
    return matrix


def read(request: Request, path: Path) -> Matrix:
    with blaming(request.path):
        file = request.stack.enter_context(h5py.File(path, "r", locking=False))
        if "obs" in file and "var" in file and not file.userblock_size:
            return _read_anndata(request, file)
        variables = dict(_variables(file))
        counts = {name: own for name, own in variables.items() if f"{name}/barcodes" in file}
        if not counts:
            kind = "matlab" if file.userblock_size else "hdf5"
            return arrays.read_chosen(request, variables, kind)
        request.wants_target([])
        name = arrays.choose(request, counts)
        matrix = arrays.as_matrix(counts[name], str(request.path), "10x")
        names = file.get(f"{name}/features/name", file.get(f"{name}/gene_names"))
        matrix.names = _names(names, matrix.cols or 0)
        return matrix
