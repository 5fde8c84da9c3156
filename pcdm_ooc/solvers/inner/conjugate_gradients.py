"""Preconditioned conjugate gradients, for every linear system that the solvers meet."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from pcdm_ooc.matrices.products import add_scaled, dot
from pcdm_ooc.matrices.vectors import Vectors

_PLAIN = Vectors()


class LinearSystem(Protocol):
    """A convex quadratic in a step, which starts at zero. The system keeps the step itself."""

    def descent(self) -> np.ndarray:
        """Return minus the gradient at the current step."""

    def precondition(self, vector: np.ndarray) -> np.ndarray:
        """Return about the inverse of the Hessian times the vector, as a new array."""

    def curvature(self, direction: np.ndarray) -> float:
        """Return direction @ Hessian @ direction."""

    def advance(self, length: float) -> bool:
        """Add that multiple of the latest direction to the step, or refuse and return False."""


class ProductSystem:
    """The `LinearSystem` of a Hessian that is known by its product with a vector."""

    def __init__(
        self, times: Callable[[np.ndarray], np.ndarray], descent: np.ndarray, precondition: Any
    ) -> None:
        """It overwrites `descent`."""
        self._times, self._descent, self.precondition = times, descent, precondition
        self.step = np.zeros(len(descent))

    def descent(self) -> np.ndarray:
        return self._descent

    def curvature(self, direction: np.ndarray) -> float:
        self._direction, self._product = direction, self._times(direction)
        return dot(direction, self._product)

    def advance(self, length: float) -> bool:
        add_scaled(self.step, length, self._direction)
        add_scaled(self._descent, -length, self._product)
        return True


def inverse_of_diagonal(diagonal: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return the reciprocals, with 0 for a coordinate that has no curvature."""
    return np.divide(1.0, np.where(diagonal > 0, diagonal, np.inf), out=out)


def conjugate_gradients(
    system: LinearSystem,
    most: int,
    gain: float = 0.0,
    truncation: float = 0.0,
    vectors: Vectors = _PLAIN,
    guess: np.ndarray | None = None,
) -> int:
    """Advance towards the system's minimum, and return the number of iterations.

    It stops after `most`, or once the squared gradient has fallen by the factor `gain`. It also
    stops once the quadratic falls at less than `truncation` times its mean pace so far (Nash and
    Sofer 1990). It begins with the best multiple of any `guess`.
    """
    direction, size, first_size, fall = np.empty(0), 0.0, 0.0, 0.0
    if guess is not None and (curvature := system.curvature(guess)) > 0:
        first_size = vectors.dot(descent := system.descent(), system.precondition(descent))
        system.advance(vectors.dot(descent, guess) / curvature)
    for done in range(most):
        descent = system.descent()
        scaled = system.precondition(descent)
        size, earlier_size = vectors.dot(descent, scaled), size
        if not size > gain * (first_size := first_size or size):
            return done
        if done:
            vectors.add(scaled, size / earlier_size, direction)
        direction = scaled
        curvature = system.curvature(direction)
        if not (curvature > 0 and system.advance(length := size / curvature)):
            return done
        fall += length * size
        if (done + 1) * length * size < truncation * fall:
            return done + 1
    return most
