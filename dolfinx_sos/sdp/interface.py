"""The Schur complement on the moments that ranks share, as a distributed PETSc matrix."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from dolfinx_sos.sdp.sharing import Sharing

_petsc: Any = PETSc


def has_mumps() -> bool:
    """Whether PETSc was built with MUMPS."""
    return _petsc.Sys.hasExternalPackage("mumps")


class InterfaceSystem:
    """A sum of one dense matrix per rank, factored by MUMPS. Every method is collective."""

    def __init__(self, sharing: Sharing, moments: np.ndarray) -> None:
        """`moments` are the local numbers of the rows of this rank's matrix."""
        self._team = sharing.team
        slots = sharing.slots[np.searchsorted(sharing.local, moments)]
        used = np.unique(self._team.join(slots))
        self._size = len(used)
        self._rows = np.searchsorted(used, slots).astype(_petsc.IntType)
        self._solver: Any = None
        self._dense: Any = None
        if self._size and has_mumps():
            self._matrix = _petsc.Mat().create(self._team.comm)
            self._matrix.setSizes((self._size, self._size))
            self._matrix.setType("aij")
            # MUMPS reads only the upper triangle of a symmetric matrix.
            ends = [self._rows[side] for side in np.tril_indices(len(self._rows))]
            self._matrix.setPreallocationCOO(np.minimum(*ends), np.maximum(*ends))
            self._matrix.setOption(_petsc.Mat.Option.SPD, True)
            self._solver = _petsc.PC().create(self._team.comm)
            self._solver.setType("cholesky")
            self._solver.setFactorSolverType("mumps")
            self._solver.setOperators(self._matrix)
        elif self._size and self._team.rank == 0:
            warnings.warn(
                "This PETSc has no MUMPS, so every rank factors a dense copy of the system on the "
                "interfaces between ranks. For many ranks, use a PETSc built with MUMPS.",
                stacklevel=2,
            )

    def factorize(self, triangle: np.ndarray) -> bool:
        """Factor the sum of the ranks' matrices, given by their lower triangles."""
        if not self._size:
            return True
        if self._solver is None:
            whole = np.zeros((self._size, self._size))
            for rows, part in self._team.gather((self._rows, triangle)):
                whole[np.ix_(rows, rows)] += np.tril(part) + np.tril(part, -1).T
            self._dense, failed = scipy.linalg.lapack.dpotrf(whole.T, overwrite_a=True)
        else:
            self._matrix.setValuesCOO(triangle[np.tri(len(triangle), dtype=bool)])
            self._solver.setFailedReason(0)
            self._solver.setUp()
            factor = self._solver.getFactorMatrix()
            failed = factor.getMumpsInfog(1) < 0 or factor.getMumpsInfog(12) > 0
        return not self._team.max(bool(failed))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """This rank's part of the solution, from its summand of the right-hand side."""
        if not self._size:
            return right
        whole = np.zeros(self._size)
        for rows, part in self._team.gather((self._rows, right)):
            whole[rows] += part
        if self._solver is None:
            return scipy.linalg.lapack.dpotrs(self._dense, whole)[0][self._rows]
        x, b = self._matrix.createVecs()
        b.array[:] = whole[slice(*b.getOwnershipRange())]
        self._solver.apply(b, x)
        return self._team.join(x.array)[self._rows]
