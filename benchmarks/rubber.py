"""The compressible neo-Hookean energy of DOLFINx's hyperelasticity demo, under growing loads.

python benchmarks/rubber.py

A plain Newton solve that raises the load in small steps is the peer.
"""

import cases
import everyday
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from everyday import norm2

from dolfinx_sos import global_minimize

LOADS = {
    ("triangle", 16, "sideways"): (0.1, 0.15, 0.2, 0.5),
    ("triangle", 16, "towards the wall"): (0.2, 0.4, 0.8, 1.6),
    ("tetrahedron", 4, "sideways"): (0.01, 0.1),
}
NEWTON = {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-10}


def rows():
    for (cell, n, direction), loads in LOADS.items():
        dim = everyday.CELLS[cell][1]
        u = everyday.unknown(n, cell, shape=(dim,))
        load, options = (
            fem.Constant(u.function_space.mesh, 0.0),
            everyday.held(u, where=lambda x: x[0] < 1e-9),
        )
        F = ufl.Identity(dim) + ufl.grad(u)
        volume = ufl.ln(ufl.det(F))
        density = (norm2(F) - dim) / 2 - volume + 0.75 * volume**2
        energy = (density + load * u[int(direction == "sideways")]) * ufl.dx
        residual = ufl.derivative(energy, u)
        newton = NonlinearProblem(
            residual, u, **options, petsc_options=NEWTON, petsc_options_prefix="n"
        )
        global_minimize(energy, **options)
        for weight in loads:
            u.x.array[:] = 0
            for load.value in np.linspace(0, weight, 11)[1:]:
                newton.solve()
            peer = fem.assemble_scalar(fem.form(energy))
            u.x.array[:] = 0
            result = global_minimize(energy, **options, time_limit=2)
            bound = "certified" if result.certified else f"{result.lower_bound:.4g}"
            yield [f"{dim}D", direction, weight, f"{peer:.6g}", f"{result.energy:.6g}", bound]


cases.print_table(["", "body force", "size", "Newton's energy", "ours", "bound"], rows())
