# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Phase separation at a fixed mass
#
# We minimize the Cahn-Hilliard energy
#
# $$ \int_0^1 \varepsilon^2 u'^2 + (u^2 - 1)^2 \, dx \quad \text{subject to} \quad
# \int_0^1 u \, dx = 0.2. $$
#
# The constraint rules out a single phase, and every number of interfaces gives a stationary point.
# The global minimizers have one interface, with the larger phase on the left or on the right.

# +
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem, mesh
from ufl import dx

from dolfinx_sos import Constraint, global_minimize

V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 30), ("Lagrange", 1))
u = fem.Function(V, name="u")
energy = (0.1**2 * u.dx(0) ** 2 + (u**2 - 1) ** 2) * dx
result = global_minimize(energy, constraints=[Constraint(u * dx, equals=0.2)])

figure = result.plot()
if figure:
    print(result)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/cahn_hilliard.png", dpi=100)
