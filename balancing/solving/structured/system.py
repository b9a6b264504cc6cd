"""The linear system of a Newton step."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrs

from balancing.solving.structured.unformed import Unformed
from balancing.support.arrays import LARGE, Array

LEAST_CURVATURE = 1e-5  # of what the diagonal gives a direction. Less is beyond the precision of the products


class System:
    """A Hessian with more on its diagonal. The Hessian is an array, or else known by `@`, `diagonal` and `toarray`.

    Conjugate gradients need few products where the columns are nearly uncorrelated, as levels are. Once they have
    cost as much as a factorisation would, the system `is_direct`, and turns to Cholesky.
    """

    def __init__(self, hessian: Any, extra: Array, is_direct: bool = False):
        self._hessian, self._extra = hessian, extra
        self.diagonal = hessian.diagonal() + extra
        is_array = isinstance(hessian, np.ndarray)
        self.is_direct = is_direct or (is_array and len(extra) < LARGE)
        self._patience = 15 + len(extra) // 40 if is_array else 50 + len(extra) // 5  # products
        self._free, self._factor = np.zeros(0, dtype=int), np.zeros((0, 0))
        self.aim(1e-4)

    def aim(self, accuracy: float) -> None:
        """Begin a step, whose residual need only shrink by this factor."""
        self._accuracy, self._enough = accuracy, 0.0

    def times(self, d: Array) -> Array:
        return (self._matrix if self.is_direct else self._hessian) @ d + self._extra * d

    def solve(self, free: Array, right: Array) -> Array:
        """Solve the system that has only the rows and columns `free`."""
        if not len(free):
            return right
        if isinstance(self._hessian, Unformed):
            return self._hessian.solve(free, right, self._extra, self._accuracy)
        found = None if self.is_direct else self._by_gradients(free, right)
        if found is not None:
            return found
        self.is_direct = True
        if len(free) != len(self._free) or (free != self._free).any():  # the later steps free the same variables
            is_whole = len(free) == len(self.diagonal)
            matrix = self._matrix.copy() if is_whole else self._matrix.take(free, axis=0).take(free, axis=1)
            matrix.flat[:: len(free) + 1] = self.diagonal[free]
            try:
                # NumPy factorises, because SciPy's BLAS has threads of its own that would compete with NumPy's.
                self._free, self._factor = free, np.linalg.cholesky(matrix.T).T
            except np.linalg.LinAlgError:  # round-off has left it indefinite
                return np.linalg.solve(matrix, right)
        return dpotrs(self._factor, right)[0]

    @cached_property
    def _matrix(self) -> Array:
        if isinstance(self._hessian, np.ndarray):
            return self._hessian
        matrix = self._hessian.toarray()
        self.diagonal = matrix.diagonal() + self._extra
        return matrix

    def _by_gradients(self, free: Array, right: Array) -> Array | None:
        """Conjugate gradients, preconditioned by the diagonal. None if they fail, or take too many products."""
        inverse, residual, x = np.zeros((3, len(self.diagonal)))
        inverse[free], residual[free] = 1 / self.diagonal[free], right
        direction = inverse * residual
        size = residual @ direction
        self._enough = self._enough or self._accuracy**2 * float(size)  # a step's later solves only mend its first
        while size > self._enough:
            product = self.times(direction)
            curvature = direction @ product
            if not (self._patience and curvature > LEAST_CURVATURE * (self.diagonal @ direction**2)):
                return None
            self._patience -= 1
            x += size / curvature * direction
            residual -= size / curvature * product
            scaled = inverse * residual
            last, size = size, residual @ scaled
            direction = scaled + size / last * direction
        return x[free] if np.isfinite(size) else None
