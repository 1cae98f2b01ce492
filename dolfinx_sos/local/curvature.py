"""Newton systems that tell whether their matrix is positive definite."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

Array = np.ndarray
Solve = Callable[[Array], Array]


class NewtonSystem:
    """Symmetric matrices with one sparsity pattern, given by rows and columns that may repeat."""

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self._size, self.rows, self.columns = size, rows, columns
        graph = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        self._order = (
            reverse_cuthill_mckee(graph, symmetric_mode=True).astype(int) if size else rows
        )
        self._place = np.argsort(self._order)
        below = self._place[rows] - self._place[columns]
        self._band = int(below.max(initial=0)) + 1
        self._slots = np.where(below >= 0, self._place[columns] * self._band + below, -1) + 1

    @property
    def seconds(self) -> float:
        """About the time of a Newton step: a fixed cost, the entries and the factorization."""
        return 1.5e-4 + 4e-8 * len(self.rows) + 3e-10 * self._size * min(self._band, 400) ** 2

    def quadratic_form(self, entries: Array, vector: Array) -> float:
        """vᵀMv for the matrix M with these entries."""
        return float(entries @ (vector[self.rows] * vector[self.columns]))

    def matrix(self, entries: Array, dense: Array) -> Callable[[Array], Solve | None]:
        """For M = entries + denseᵀ dense, a function that factors M + diag(shift) if definite."""
        if len(dense) or self._band > 400:
            return lambda shift: self._factor_sparse(entries, dense, shift)
        band = np.bincount(self._slots, entries, self._size * self._band + 1)[1:].astype(float)
        return lambda shift: self._factor_band(band.reshape(self._size, -1).T, shift)

    def _factor_band(self, band: Array, shift: Array) -> Solve | None:
        shifted = band.copy(order="F")
        shifted[0] += shift[self._order]
        factor, failed = lapack.dpbtrf(shifted, lower=1, overwrite_ab=1)
        if failed:
            return None
        return lambda right: lapack.dpbtrs(factor, right[self._order], lower=1)[0][self._place]

    def _factor_sparse(self, entries: Array, dense: Array, shift: Array) -> Solve | None:
        """Border the matrix with the dense rows, and read its inertia off the pivots."""
        shape, extra = (self._size, self._size), len(dense)
        matrix = sp.csc_array((entries, (self.rows, self.columns)), shape=shape)
        matrix = matrix + sp.diags_array(shift)
        if extra:
            matrix = sp.block_array([[matrix, dense.T], [dense, -sp.eye_array(extra)]])
        options = {"SymmetricMode": True}
        try:
            lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        except RuntimeError:
            return None
        if np.any(lu.perm_r != lu.perm_c) or np.sum(lu.U.diagonal() > 0) != self._size:
            return None
        return lambda right: lu.solve(np.append(right, np.zeros(extra)))[: self._size]
