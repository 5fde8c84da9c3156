"""Penalties. `Penalty` says what a solver may ask of one."""

from pcdm_ooc.objectives.penalties.base import (
    Penalty,
    SparsePenalty,
    total_penalty,
    total_penalty_difference,
)

__all__ = ["Penalty", "SparsePenalty", "total_penalty", "total_penalty_difference"]
