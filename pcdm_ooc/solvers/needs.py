"""The methods, the sizes of a job, and the memory that each method needs for it."""

from typing import Any, NamedTuple, Self, cast

from pcdm_ooc.machine.resources import PROCESS_BYTES
from pcdm_ooc.matrices.sparse import Sparse
from pcdm_ooc.solvers.base import Method
from pcdm_ooc.solvers.blockwise.method import Blockwise
from pcdm_ooc.solvers.costs import Shape
from pcdm_ooc.solvers.gram import Gram
from pcdm_ooc.solvers.inner.gram_sampling import BYTES_A_PAIR
from pcdm_ooc.solvers.paper.accelerated import Accelerated
from pcdm_ooc.solvers.paper.asynchronous import Asynchronous
from pcdm_ooc.solvers.paper.synchronous import Synchronous
from pcdm_ooc.solvers.shrinking import Shrinking
from pcdm_ooc.solvers.slabs.memory import LEAST_MODEL_BYTES
from pcdm_ooc.solvers.slabs.method import Slabs, least_bytes
from pcdm_ooc.solvers.stream import Stream
from pcdm_ooc.solvers.working_set.method import WorkingSet
from pcdm_ooc.storage.blocks import long_column_bytes
from pcdm_ooc.storage.problem import Problem

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Asynchronous,
        Synchronous,
        Accelerated,
        WorkingSet,
        Shrinking,
        Blockwise,
        Gram,
        Stream,
        cast(Any, Slabs),  # it has only the traits of one, and its own way to be driven
    )
}
LEAST_SPARE = 32 << 20  # for blocks and small copies, which any method needs
_TINY_CELLS, _TINY_COLS = 1 << 18, 1 << 9  # such a fit ends before the system could be asked
LEAST_ROWS_A_COLUMN = 8  # with fewer, the Gram matrix is not much smaller than the data


class SlabSizes(NamedTuple):
    """The sizes of a job that the method `slabs` can take."""

    held_bytes: int
    """What the user has given apart from the problem, such as weights from a file."""
    stored_cols: int
    folds: int
    fits: int
    bends_smoothly: bool = False
    """Whether the loss's curvature changes, and without jumps, which a sample would miss."""


class Sizes(NamedTuple):
    """The sizes of a problem as the methods will see it."""

    rows: int
    cols: int
    """The number of items of x."""
    nnz: int
    matrix_bytes: int
    """What mapping it would add. A caller's arrays are in memory already."""
    held_bytes: int
    """What every method holds: the residual, a bit for each row, any labels or groups, and a
    buffer for any very long column."""
    layout: Any = Sparse
    """The class of its matrix."""
    is_regenerable: bool = False
    """Whether any block of x has columns that can be made on demand."""
    fits_a_gram: int = 0
    """How many fits one Gram matrix would serve: those at each lambda, for least squares."""
    unable: frozenset[type[Method]] = frozenset()
    """The methods that cannot take the loss."""
    table_bytes: int = 0
    """What a joint loss's tables take of the spare memory."""
    model_bytes: int = 0
    """What `blockwise` takes of its spare memory for the models of a loss that is not quadratic."""
    passes_to_sample: float = 0.0
    """What a sample of its rows would cost, for a single fit that is likely to use most columns."""
    by_slabs: SlabSizes | None = None

    @classmethod
    def of(cls, problem: Problem, more_bytes: int = 0) -> Self:
        rows, matrix_bytes = problem.rows, problem.nbytes - 8 * problem.rows if problem.path else 0
        matrix_bytes += problem.unstored_bytes * bool(problem.path)
        held = 8 * rows + rows // 8 + long_column_bytes(problem) + problem.resident_bytes
        sizes = rows, problem.cols, problem.entries, matrix_bytes, held + more_bytes
        return cls(*sizes, problem.layout, problem.is_virtual)

    @property
    def are_tiny(self) -> bool:
        """Whether it is a caller's arrays, on which no method could use threads or much memory."""
        is_small = self.rows * self.cols <= _TINY_CELLS and self.cols <= _TINY_COLS
        return is_small and not self.matrix_bytes and self.table_bytes <= 2 * LEAST_SPARE

    @property
    def is_tall(self) -> bool:
        return self.rows >= LEAST_ROWS_A_COLUMN * self.cols

    def shape(self, threads: int) -> Shape:
        return Shape(self.rows, self.cols, self.nnz, self.layout.entry_cost, threads)

    def are_mapped_by(self, method: type[Method]) -> bool:
        """Return True if that method cannot do without the whole matrix in memory."""
        return method.maps_matrix and not (self.is_regenerable and method.regenerates)

    def needed_by(self, method: type[Method]) -> int:
        """Return the memory that a method cannot do without, beyond what all hold."""
        a_row, a_column = method.vector_bytes
        a_column += BYTES_A_PAIR * self.cols * (method is Gram)
        vectors = a_row * self.rows + a_column * self.cols + self.table_bytes
        return self.matrix_bytes * self.are_mapped_by(method) + vectors


def memory_needs(sizes: Sizes) -> dict[str, int]:
    """Return the least budget for each method. Some use more where they get it."""
    least = PROCESS_BYTES + sizes.held_bytes + LEAST_SPARE
    needs = {name: least + sizes.needed_by(method) for name, method in METHODS.items()}
    if not sizes.by_slabs:
        del needs[Slabs.name]
        return needs
    vectors = least_bytes(sizes.cols, sizes.by_slabs.stored_cols, sizes.by_slabs.folds)
    rest = sizes.by_slabs.held_bytes + max(vectors, LEAST_MODEL_BYTES)
    return needs | {Slabs.name: PROCESS_BYTES + LEAST_SPARE + rest}
