"""An energy as a function of the free variables, with derivatives that DOLFINx assembles."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_sos.fem.statement import Statement

Array = np.ndarray


class AssembledEnergy:
    """The `Objective` with gradient Pᵀr and Hessian PᵀHP. It writes to the unknowns.

    Collective: each rank assembles its own cells, and all of them get the sums.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement, self._team = statement, statement.unknowns.team
        unknowns, form = statement.unknowns, statement.energy.form
        maps = [unknowns.matrix[rows] for rows in unknowns.rows]
        self._residuals, self._jacobians = [], []
        for u, left in zip(unknowns.functions, maps, strict=True):
            residual = ufl.derivative(form, u)
            if (compiled := _compiled(residual)) is not None:
                self._residuals.append((compiled, left.T.tocsr()))
            for v, right in zip(unknowns.functions, maps, strict=True):
                if (compiled := _compiled(ufl.derivative(residual, v))) is not None:
                    self._jacobians.append(
                        (compiled, fem.create_matrix(compiled), left.T.tocsr(), right)
                    )
        for _, matrix, _, _ in self._jacobians:
            matrix.data[:] = 1.0
        structure = self._hessian(abs).tocoo()
        self.pattern = structure.row.astype(int), structure.col.astype(int)

    def _hessian(self, treat: Any) -> sp.csr_array:
        size = self._statement.unknowns.size
        total = sp.csr_array((size, size))
        for _, matrix, left, right in self._jacobians:
            local = sp.csr_array(matrix.to_scipy(ghosted=True))
            # The sparsity pattern may know ghost columns that the space does not. They stay zero.
            total = total + treat(left) @ local[:, : right.shape[0]] @ treat(right)
        return sum(self._team.gather(total))

    def __call__(self, x: Array) -> float:
        """The energy."""
        return self._statement.value(x)

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian's entries."""
        self._statement.unknowns.write(x)
        gradient = np.zeros(len(x))
        for form, left in self._residuals:
            residual = np.zeros(left.shape[1])
            fem.assemble_vector(residual, form)
            gradient += left @ residual
        for form, matrix, _, _ in self._jacobians:
            matrix.data[:] = 0.0
            fem.assemble_matrix(matrix, form)
        hessian = self._hessian(lambda factor: factor)
        entries = hessian[self.pattern] if len(self.pattern[0]) else np.zeros(0)
        return np.sum(self._team.gather(gradient), axis=0), entries


def _compiled(form: Any) -> Any:
    """The DOLFINx form, or None if it vanishes."""
    expanded = ufl.algorithms.expand_derivatives(form)
    return None if expanded.empty() else fem.form(form)
