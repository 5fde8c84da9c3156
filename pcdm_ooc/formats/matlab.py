"""MATLAB's files before version 7.3. SciPy reads them whole, and can crash on a damaged one.

So a process of its own runs this file, to turn the matrices into an .npz.
"""

import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pcdm_ooc.formats.reading import Matrix, Request


def read(request: "Request", file: Path) -> "Matrix":
    from pcdm_ooc.errors import InputError
    from pcdm_ooc.formats.arrays import read_chosen
    from pcdm_ooc.formats.numpy_files import variables_in

    converted = request.scratch / "converted.npz"
    command = [sys.executable, "-P", __file__, str(file.absolute()), str(converted)]
    child = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if child.returncode:
        cause = (child.stderr.strip().splitlines() or ["it is damaged, or too large"])[-1]
        raise InputError(f"{request.path} cannot be read: {cause}")
    return read_chosen(request, variables_in(request, converted), "matlab")


def _convert(source: str, out: str) -> None:
    import numpy as np
    from scipy import io, sparse

    found: dict[str, Any] = {}
    for name, value in io.loadmat(source, appendmat=False).items():
        if sparse.issparse(value):
            A = value.tocsc()
            parts = {"indptr": A.indptr, "indices": A.indices, "data": A.data, "shape": A.shape}
            found |= {f"{name}/{n}": part for n, part in (parts | {"format": "csc"}).items()}
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            found[name] = value
    if not found:
        sys.exit("it holds no matrix outside cells and structs")
    np.savez(out, **{f"{name}": value for name, value in found.items()})


if __name__ == "__main__":
    _convert(*sys.argv[1:])
