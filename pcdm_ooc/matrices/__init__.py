"""Matrix layouts. Only this package, and those that read and write files, know how entries lie."""

from pcdm_ooc.matrices.base import Matrix

__all__ = ["Matrix"]
