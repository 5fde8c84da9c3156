"""Results pickled by the first release look for their classes here."""

from pcdm_ooc.results.result import Result, Solutions

__all__ = ["Result", "Solutions"]
