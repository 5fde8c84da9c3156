"""Choose the smallest way to store a matrix's columns, and make the files for it."""

from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.files import require_disk
from pcdm_ooc.matrices.sparse import index_type
from pcdm_ooc.storage.manifest import DATA, INDICES, INDPTR
from pcdm_ooc.storage.writer import ProblemWriter

_LEAST_SAVING = 0.05  # of the matrix: less would not repay making the row numbers at each reading


class Packing(NamedTuple):
    """How many items each file has. Nonzeros are numbered as compressed sparse columns are."""

    rows: int
    cols: int
    nnz: int
    valued: int
    """How many nonzeros, from the first, must have their value stored."""
    value_type: np.dtype
    dense_cols: int = 0
    """How many columns, from the first, have a value for every row and no row numbers."""
    dense_nonzeros: int = 0

    def with_dense_columns(self, lengths: np.ndarray) -> Self:
        """Return the packing that saves the most, given the nonzeros of the first columns.

        A wholly dense matrix is preferred wherever it is no larger, since its kernels are quicker.
        """
        covered = np.append(0, np.cumsum(lengths))
        values = np.arange(len(covered)) * float(self.rows) + np.maximum(self.valued - covered, 0)
        indices = (self.nnz - covered) * index_type(self.rows).itemsize
        sizes = values * self.value_type.itemsize + indices
        best = int(sizes.argmin())
        if len(lengths) == self.cols and sizes[-1] <= sizes[0]:
            best = self.cols
        elif sizes[best] > (1 - _LEAST_SAVING) * sizes[0]:
            return self
        return self._replace(dense_cols=best, dense_nonzeros=int(covered[best]))

    @property
    def zeros(self) -> int:
        """How many zeros are stored, which is how far a later nonzero's value has moved."""
        return self.dense_cols * self.rows - self.dense_nonzeros

    @property
    def value_count(self) -> int:
        """The length of data.npy."""
        return max(self.valued, self.dense_nonzeros) + self.zeros

    @property
    def is_dense(self) -> bool:
        """Whether data.npy is the matrix's only file."""
        return self.dense_cols == self.cols

    def create_files(self, writer: ProblemWriter) -> None:
        """Add the matrix's arrays to the writer's, or refuse if the disk has no room for them."""
        shapes = {DATA: (self.value_count, self.value_type)}
        if not self.is_dense:
            shapes[INDPTR] = self.cols + 1, np.dtype(np.int64)
            shapes[INDICES] = self.nnz - self.dense_nonzeros, index_type(self.rows)
        size = sum(count * dtype.itemsize for count, dtype in shapes.values())
        require_disk(writer.folder, 8 * self.rows + size)
        for name, shape in shapes.items():
            writer.array(name, *shape)

    def fields(self) -> dict[str, Any]:
        """Return those of the manifest."""
        fields = {"rows": self.rows, "cols": self.cols, "nnz": self.nnz}
        if self.value_count < self.nnz + self.zeros:
            fields["value_count"] = self.value_count
        if self.dense_cols:
            fields |= {"dense_cols": self.dense_cols, "stored_zeros": self.zeros}
        return fields
