"""What a pass reads: the problem, or an excerpt that earlier passes have written."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pcdm_ooc.matrices.pieces import Piece
from pcdm_ooc.solvers.base import Setup
from pcdm_ooc.solvers.blockwise.excerpt import SHORTER, Excerpt, Part
from pcdm_ooc.solvers.workspace import Workspace


class Supply:
    """The columns of one lambda's passes. An excerpt only shrinks, until the next certificate."""

    def __init__(self, workspace: Workspace, setup: Setup) -> None:
        """It takes any excerpt that the lambda before has left in the workspace."""
        self._workspace, self._near = workspace, setup.run_folder
        is_sparse = bool(setup.objective.penalty.threshold)
        # Only a certificate could bring back a column that was wrongly left out.
        self.may_excerpt = is_sparse and setup.needs_certificate and not workspace.reader.mapped
        self._excerpt: Excerpt | None = workspace.excerpt if self.may_excerpt else None
        self._draft: Excerpt | None = None
        self._near_entries = self._spoilt_entries = math.inf
        """What the latest pass would have copied, and the least that has proved too much."""
        self.is_wanted = np.zeros(workspace.cols * self.may_excerpt, bool)
        """The columns that any certificate has marked for the passes after it."""
        workspace.excerpt = None

    @property
    def nbytes(self) -> int:
        """The memory of the marks, with a bit for each column in each of two excerpts."""
        return 5 * self.is_wanted.nbytes // 4

    @property
    def share(self) -> float:
        """How much of a whole pass its own passes read."""
        return self._excerpt.nbytes / self._workspace.problem.nbytes if self._excerpt else 1.0

    def parts(self, blocks: Sequence[int], more_buffers: int) -> Iterator[Part]:
        """Yield the columns of those blocks. Each part is valid until the next comes."""
        if self._excerpt:
            return self._excerpt.parts(self._workspace, blocks)
        return map(Part.of, self._workspace.blocks(blocks, more_buffers))

    def keeps_excerpt_for(self, xs: Iterable[Iterable[Piece]]) -> bool:
        """Return True if an excerpt has the columns of all those nonzeros, or else drop it."""
        if self._excerpt and not all(map(self._excerpt.covers, xs)):
            self._excerpt = None
        return self._excerpt is not None

    def begin_pass(self) -> None:
        """Begin a shorter excerpt, if the last pass showed that enough can be left out."""
        entries = min((self._excerpt or self._workspace.problem).entries, self._spoilt_entries)
        is_shorter = self._near_entries <= SHORTER * entries
        self._draft = Excerpt(self._workspace, self._near) if is_shorter else None
        self._near_entries = 0.0 if self.may_excerpt else math.inf

    def begin_certificate(self, has_sequel: bool) -> bool:
        """Let the excerpt go. Return True if the certificate's pass is to write another."""
        is_due = bool(self._excerpt or has_sequel)
        self._excerpt = self._workspace.excerpt = None
        self._draft = Excerpt(self._workspace, self._near) if is_due else None
        return is_due

    def note(self, part: Part, is_near: np.ndarray) -> None:
        """Count and copy the part's columns that the passes to come must have."""
        self._near_entries += part.columns.lengths(self.copy(part, is_near)).sum()

    def copy(self, part: Part, is_near: np.ndarray) -> np.ndarray:
        """Return those columns, and add them to any new excerpt. Any thread may call this."""
        chosen = self._workspace.whole_columns(np.flatnonzero(is_near))
        if self._draft:
            self._draft.add(self._workspace, part, chosen)
        return chosen

    def end_pass(self, has_sequel: bool = False) -> None:
        """Turn to any excerpt that the pass wrote. If it `has_sequel`, that lambda gets it too."""
        draft, self._draft = self._draft, None
        if draft and draft.is_spoilt:
            self._spoilt_entries = min(self._spoilt_entries, draft.entries)
        elif draft:
            self._excerpt = draft
            self._workspace.excerpt = draft if has_sequel else None
