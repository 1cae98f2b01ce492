"""Energies for the pointwise relaxation, with values and descents that do not depend on it."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_sos.fem.energy import Energy
from dolfinx_sos.fem.integrands import densities_of
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.parallel import Team
from dolfinx_sos.patches.bounding import bound
from dolfinx_sos.patches.patched import PatchedRelaxation, usable
from dolfinx_sos.patches.splitting import split
from dolfinx_sos.pop.problem import FeasibleSet


class Posed:
    """Densities whose DOFs are base + matrix x. Subclasses give `value`, and perhaps `slope`."""

    slope = None

    def __init__(self, densities, matrix, base):
        self.densities, self.matrix, self.base = densities, sp.csr_matrix(matrix), base
        self.size = self.matrix.shape[1]

    def dofs(self, x):
        return self.base + self.matrix @ x

    def bound(self, centre, feasible=None, candidate=False, accuracy=1e-7, monitor=None, scale=1.0):
        feasible, scale = feasible or FeasibleSet.box(self.size), np.full(self.size, scale)
        where = self.densities, self.matrix, self.dofs(centre), feasible, centre, scale
        return bound(*where, accuracy, monitor or Monitor(Team()), 1, candidate)

    def relaxation(self, centre, feasible=None):
        feasible, scale = usable(feasible or FeasibleSet.box(self.size)), np.ones(self.size)
        box = feasible.lower - centre, feasible.upper - centre
        with np.errstate(all="ignore"):
            part = split(self.densities, sp.csr_array(self.matrix), self.dofs(centre), scale, box)
        return PatchedRelaxation([part], feasible, centre, scale)

    def descend(self, start, feasible=None):
        limits = feasible and scipy.optimize.Bounds(feasible.lower, feasible.upper)
        options = {"ftol": 0, "gtol": 1e-11}
        return scipy.optimize.minimize(
            self.value, start, method="L-BFGS-B", jac=self.slope, bounds=limits, options=options
        ).x

    def least(self, feasible=None, starts=8):
        points = np.random.default_rng(1).uniform(-2, 2, (starts, self.size))
        return min(self.value(self.descend(x, feasible)) for x in points)


class Assembled(Posed):
    """A form in one Function, which DOLFINx assembles."""

    def __init__(self, form, u, bcs=()):
        energy, self.u = Energy(form, [u], Team()), u
        self.forms = energy.compiled, fem.form(ufl.derivative(form, u))
        base, free = np.zeros(len(u.x.array)), np.ones(len(u.x.array), bool)
        for condition in bcs:
            condition.set(base)
            free[condition.dof_indices()[0]] = False
        matrix = sp.identity(len(base), format="csr")[:, free]
        super().__init__(list(densities_of(energy, [u])), matrix, base)

    def value(self, x):
        self.u.x.array[:] = self.dofs(x)
        return fem.assemble_scalar(self.forms[0])

    def slope(self, x):
        self.u.x.array[:] = self.dofs(x)
        return self.matrix.T @ fem.assemble_vector(self.forms[1]).array
