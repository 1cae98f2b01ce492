"""The table of docs/gaps.md: how tight the relaxation is on problems beyond the paper's.

python benchmarks/gaps.py
"""

import cases
import numpy as np
import problems
from dolfinx import mesh
from problems import SELF, boundary_bc, p1
from ufl import dx, grad, inner

from dolfinx_sos import Constraint, Periodic, global_minimize, hermite_space


def square(n):
    return mesh.create_unit_square(SELF, n, n)


def listed():
    """A name, an energy and the keyword arguments for each row."""
    energy, _, bcs = problems.crossed_phases()
    yield "Allen-Cahn, ±1 on alternate sides, 20×20", energy, {"bcs": bcs}

    u = p1(square(10), (2,))
    energy = (0.01 * inner(grad(u), grad(u)) + (inner(u, u) - 1) ** 2) * dx
    yield "Vector Ginzburg-Landau, 10×10", energy, {"bcs": [boundary_bc(u)]}

    u = p1(mesh.create_unit_interval(SELF, 20))
    yield "Bolza, 20 cells", ((1 - u.dx(0) ** 2) ** 2 + u**2) * dx, {"bcs": [boundary_bc(u)]}

    energy, u, bcs = problems.two_well(20)
    obstacle = u.copy()
    obstacle.interpolate(lambda x: 0.5 - 40 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    yield "Two-well over an obstacle, 20×20", energy, {"bcs": bcs, "bounds": (obstacle, None)}

    u = hermite_space(mesh.create_interval(SELF, 12, [0, 4 * np.pi])).function()
    options = {"bounds": 4, "constraints": [Periodic(0)]}
    yield "Periodic Swift-Hohenberg, 12 cells", problems.swift_hohenberg_density(u) * dx, options

    energy, _, bcs = problems.swift_hohenberg_by_penalty()
    yield "Swift-Hohenberg by interior penalty, 12 cells", energy, {"bcs": bcs, "bounds": 4}

    u = p1(mesh.create_unit_interval(SELF, 1000))
    energy = (u.dx(0) ** 4 / 4 + u.dx(0) ** 2 / 2 - 10 * u) * dx
    yield "Quartic in u′, 1000 cells", energy, {"bcs": [boundary_bc(u)]}

    for n in (3, 6, 8, 16):
        energy, u, _ = problems.allen_cahn(square(n))
        options = {"constraints": [Constraint(u * dx, equals=0.2)]}
        yield f"Cahn-Hilliard at fixed mass, {n}×{n}", energy, options


def rows():
    for name, energy, options in listed():
        r = global_minimize(energy, **options)
        yield [name, f"{r.energy:.6g}", f"{r.gap:.0e}", r.status, r.order, len(r.minimizers)]


if __name__ == "__main__":
    cases.print_table(["problem", "energy", "gap", "status", "order", "minimizers"], rows())
