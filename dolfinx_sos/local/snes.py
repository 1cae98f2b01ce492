"""The last Newton steps, by PETSc SNES, on the optimality conditions at a descent's end."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_sos.errors import SOSError
from dolfinx_sos.local.descent import Descent, Point
from dolfinx_sos.pop.rounding import ROUNDING

Array = np.ndarray
_petsc: Any = PETSc
_prefixes = itertools.count()

_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",
    "snes_atol": 1e-14,
    "snes_stol": 1e-12,
    "snes_max_it": 4,
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_ordering_type": "nd",
}


@contextmanager
def _solver(options: Mapping[str, object] | None) -> Iterator[Any]:
    """A SNES on this rank alone, whose options leave no trace in PETSc's database."""
    snes = _petsc.SNES().create(_petsc.COMM_SELF)
    snes.setOptionsPrefix(f"dolfinx_sos_{next(_prefixes)}_")
    database, settings = _petsc.Options(snes.getOptionsPrefix()), {**_DEFAULTS, **(options or {})}
    try:
        for key, value in settings.items():
            database[key] = value
        snes.setFromOptions()
        yield snes
    except _petsc.Error as error:
        raise SOSError(f"PETSc SNES failed. Check petsc_options. {error}") from error
    finally:
        for key in settings:
            del database[key]
        snes.destroy()


def require_valid(options: Mapping[str, object] | None) -> None:
    """Raise if PETSc rejects the options."""
    if options is not None and not isinstance(options, Mapping):
        raise SOSError('petsc_options must be a dict, such as {"snes_monitor": None}.')
    if options:
        with _solver(options):
            pass


class _Conditions:
    """Stationarity in the variables that are off their bounds, and the active constraints.

    Unknowns and equations are scaled to size one. The state is the change from the start.
    """

    def __init__(self, descent: Descent, start: Point) -> None:
        self._descent, self._start = descent, start
        feasible, constraints = descent.feasible, descent.constraints
        self._free = np.flatnonzero(feasible.off_bounds(start.x))
        self._active = np.flatnonzero(
            (start.multipliers != 0) | (constraints.lower == constraints.upper)
        )
        self._targets = np.where(start.multipliers > 0, constraints.upper, constraints.lower)
        self.size = len(self._free) + len(self._active)
        self._scale = np.maximum(descent.scale, np.abs(start.x))
        rows, columns = descent.objective.pattern
        entries = (
            descent.objective.derivatives(start.x)[1] * self._scale[rows] * self._scale[columns]
        )
        self._unit = float(np.abs(entries).sum()) / max(1, len(start.x)) or 1.0

    def point(self, state: Array) -> Array:
        """The variables that a state stands for."""
        x = self._start.x.copy()
        x[self._free] += self._scale[self._free] * state[: len(self._free)]
        return x

    def evaluate(self, state: Array, *, jacobian: bool) -> Any:
        """The residual, or its derivative."""
        descent, x, multipliers = self._descent, self.point(state), self._start.multipliers.copy()
        multipliers[self._active] += self._unit * state[len(self._free) :]
        gradient, entries = descent.objective.derivatives(x)
        pull, bend, _ = descent.constraints.derivatives(x, multipliers, 0 * multipliers)
        if not jacobian:
            missed = (descent.constraints(x) - self._targets)[self._active]
            return np.append(((gradient + pull) * self._scale)[self._free] / self._unit, missed)
        rows, columns = descent.system.rows, descent.system.columns
        entries = np.append(entries, bend) * self._scale[rows] * self._scale[columns] / self._unit
        matrix = sp.csr_array((entries, (rows, columns)), shape=(len(x), len(x)))[self._free][
            :, self._free
        ]
        if len(self._active):
            slopes = (descent.constraints.jacobian(x) * self._scale).tocsr()[self._active][
                :, self._free
            ]
            matrix = sp.block_array([[matrix, slopes.T], [slopes, None]])
        # Without pivoting, the factorization needs a diagonal that cannot vanish.
        padding = np.repeat([1e-14, -1e-10], [len(self._free), len(self._active)])
        return sp.csr_array(matrix + sp.diags_array(padding))


def polish(descent: Descent, start: Point, options: Mapping[str, object] | None) -> Point:
    """Newton's method from a descent's end. The result counts only if feasible and no higher."""
    conditions = _Conditions(descent, start)
    if not conditions.size:
        return start

    def residual(_: Any, state: Any, out: Any) -> None:
        out.array[:] = conditions.evaluate(state.array_r, jacobian=False)

    def jacobian(_: Any, state: Any, matrix: Any, __: Any) -> None:
        values = conditions.evaluate(state.array_r, jacobian=True)
        matrix.setPreallocationCSR(
            (
                values.indptr.astype(_petsc.IntType),
                values.indices.astype(_petsc.IntType),
                values.data,
            )
        )
        matrix.assemble()

    with _solver(options) as snes, np.errstate(all="ignore"):
        matrix = _petsc.Mat().createAIJ(conditions.size, nnz=1, comm=_petsc.COMM_SELF)
        state, work = matrix.createVecs()
        snes.setFunction(residual, work)
        snes.setJacobian(jacobian, matrix)
        snes.solve(None, state)
        end = descent.at(descent.clip(conditions.point(state.array_r)))
    before = descent.objective(start.x)
    if end.feasible and end.value <= before + ROUNDING * abs(before):
        return replace(start, x=end.x, value=end.value)
    return start
