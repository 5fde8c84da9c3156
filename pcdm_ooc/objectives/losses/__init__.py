"""Losses, one file each. `Loss` says what a solver may ask of one."""

from pcdm_ooc.objectives.losses.base import Loss
from pcdm_ooc.objectives.losses.square import SQUARE, WeightedSquare

__all__ = ["SQUARE", "Loss", "WeightedSquare"]
