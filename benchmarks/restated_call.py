"""A `Statement` as a user would write it in DOLFINx, and the answer read back in base units.

All numbers sit in one Constant and in DG0 data, so that thousands of calls share a few compiled
forms. With several Constants the order of UFL's operands, and so the signature, would vary.
"""

import math
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from random_problems import grid, monomials

from dolfinx_sos import Ball, Constraint


@cache
def _spaces(shape, numbering):
    """A mesh, a P1 space for each field, and the oracle's number of each point, DOF and cell."""
    points, cells = grid(shape)
    rng = np.random.default_rng(numbering)
    nodes, order = np.arange(len(points)), np.arange(len(cells))
    if numbering:
        nodes, order, cells = (
            rng.permutation(nodes),
            rng.permutation(order),
            rng.permuted(cells, axis=1),
        )
    cell_type = "interval" if len(shape) == 1 else "triangle"
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 1, shape=(len(shape),)))
    domain = mesh.create_mesh(
        MPI.COMM_SELF, np.argsort(nodes)[cells[order]], element, points[nodes]
    )
    space = fem.functionspace(domain, ("Lagrange", 1))
    dofs = space.tabulate_dof_coordinates()[:, None, : len(shape)]
    return (
        domain,
        [space, space.clone(), space.clone()],
        nodes[domain.geometry.input_global_indices],
        np.abs(dofs - points).sum(axis=2).argmin(axis=1),
        order[domain.topology.original_cell_index],
    )


class Call:
    """The arguments of `global_minimize` for a statement. The next `Call` may move its mesh.

    Attributes:
        functions: The problem's fields, and then any extra one.
        units: The factor on each of them.
        options: The keyword arguments.
    """

    def __init__(self, statement):
        self.statement, problem = statement, statement.problem
        spaces = _spaces(problem.shape, statement.numbering)
        self._domain, spaces, points, self._nodes, self._cells = spaces
        length = statement.length_unit
        self._domain.geometry.x[:, : problem.dim] = length * problem.points[points]
        self.units = np.array([*statement.field_units[: problem.fields], 1.0])
        self.units = self.units[: problem.fields + bool(statement.stiffness)]
        self.functions = [fem.Function(space) for space in spaces[: len(self.units)]]

        per_volume = length**-problem.dim
        numbers = {
            "energy": statement.energy_unit * per_volume,
            "length": length,
            "pointwise": statement.constraint_unit,
            "integral": statement.constraint_unit * per_volume,
            "stiffness": statement.stiffness,
            "offset": statement.offset,
            "penalty": statement.penalty * length,
            **{("unit", i): self.units[i] for i in range(problem.fields)},
            **{("boundary", i): problem.witness[i] for i in range(problem.fields)},
        }
        constant = fem.Constant(self._domain, np.array(list(numbers.values())))
        self._c = dict(zip(numbers, constant, strict=True))
        self._u = [self.functions[i] / self._c["unit", i] for i in range(problem.fields)]
        self._dx = ufl.dx(domain=self._domain, degree=4)
        self.energy = self._energy()
        self.options = {
            "bcs": self._conditions(),
            "bounds": self._bounds(),
            "constraints": [self._constraint(limit) for limit in problem.limits],
        }

    def write(self, values):
        """Set the first fields from nodal values in base units."""
        for u, unit, v in zip(self.functions, self.units, values, strict=False):
            u.x.array[:] = unit * v[self._nodes]

    def read(self):
        """The nodal values of all fields, in the stated units."""
        return np.array([u.x.array[np.argsort(self._nodes)] for u in self.functions])

    def box(self, bounds):
        """The lower and upper limit that `bounds` puts on each field, in the stated units."""
        if isinstance(bounds, Ball):
            bounds = bounds.radius
        if not isinstance(bounds, tuple | list):
            bounds = (-float(bounds), float(bounds))
        box = np.empty((2, len(self.functions)))
        for row, side, absent in zip(box, bounds, (-math.inf, math.inf), strict=True):
            entries = side if isinstance(side, tuple | list) else [side]
            row[:] = [absent if entry is None else float(entry) for entry in entries]
        return np.where(np.abs(box) >= 1e20, np.copysign(math.inf, box), box)

    def _cellwise(self, values):
        data = fem.Function(fem.functionspace(self._domain, ("DG", 0, values.shape[1:])))
        data.x.array[:] = values[self._cells].ravel()
        return data

    def _energy(self):
        problem, c, u = self.statement.problem, self._c, self._u
        data, count = list(self._cellwise(problem.data)), problem.fields
        slopes = [
            [c["length"] / c["unit", i] * self.functions[i].dx(j) for j in range(problem.dim)]
            for i in range(count)
        ]
        if problem.physical:
            (b, radius, g), steep = data[-3:], [sum(s**2 for s in slope) for slope in slopes]
            density = b * (sum(v**2 for v in u) - radius**2) ** 2 + g * (steep[0] - 1) ** 2
            for i, v in enumerate(u):
                k, a, p, q, t = data[i:-3:count]
                density += k * steep[i] + a * (v - p) ** 2 * (v - q) ** 2 + t * v
        else:
            z = u + [s for slope in slopes for s in slope]
            density = sum(
                factor * math.prod(v**n for v, n in zip(z, powers.tolist(), strict=True) if n)
                for factor, powers in zip(data, monomials(problem.dim, count), strict=True)
            )
        if self.statement.stiffness:
            density += c["stiffness"] * (self.functions[-1] - c["offset"]) ** 2
        energy = c["energy"] * density * self._dx
        if self.statement.penalty:
            miss = sum((v - c["boundary", i]) ** 2 for i, v in enumerate(u))
            energy += c["energy"] * c["penalty"] * miss * self._dirichlet_boundary()
        return energy

    def _dirichlet_boundary(self):
        problem = self.statement.problem
        side = self.statement.length_unit * problem.points[problem.fixed, 0]
        facets = mesh.locate_entities_boundary(
            self._domain, problem.dim - 1, lambda x: np.isin(x[0], side)
        )
        tags = mesh.meshtags(self._domain, problem.dim - 1, np.sort(facets), 1)
        return ufl.ds(1, domain=self._domain, subdomain_data=tags, degree=2)

    def _conditions(self):
        problem = self.statement.problem
        if self.statement.penalty or not problem.fixed.any():
            return []
        dofs = np.flatnonzero(problem.fixed[self._nodes]).astype(np.int32)
        return [
            fem.dirichletbc(unit * value, dofs, u.function_space)
            for u, unit, value in zip(self.functions, self.units, problem.witness, strict=False)
        ]

    def _bounds(self):
        problem = self.statement.problem
        if self.statement.radius:
            return Ball(self.statement.radius)
        if problem.bounds is None:
            return None
        if np.isinf(problem.bounds).all():
            return math.inf
        return tuple(
            tuple(
                float(side * unit) if i < problem.fields and np.isfinite(side) else None
                for i, unit in enumerate(self.units)
            )
            for side in problem.bounds
        )

    def _constraint(self, limit):
        quantity = sum(v**2 for v in self._u) if limit.squared else self._u[0]
        if limit.ceiling is not None:
            quantity -= self._cellwise(np.minimum(limit.ceiling, self.statement.no_limit))
        if limit.integral:
            quantity = self._c["integral"] * quantity * self._dx
        else:
            quantity = self._c["pointwise"] * quantity
        sides = {"lower": limit.lower, "upper": limit.upper}
        if limit.lower == limit.upper:
            sides = {"equals": limit.lower}
        unit = self.statement.constraint_unit
        return Constraint(quantity, **{k: unit * v for k, v in sides.items() if np.isfinite(v)})
