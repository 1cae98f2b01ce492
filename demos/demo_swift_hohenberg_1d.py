# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The Swift-Hohenberg energy in one dimension
#
# We minimize
#
# $$ \int_{-32}^{32} (u'' + u)^2 - 0.3 u^2 - 1.2 u^3 + \tfrac12 u^4 \, dx $$
#
# with $u = u' = 0$ at both ends. There are local minimizers with different numbers of peaks, and
# the best has ten. The second derivative calls for a $C^1$ space: cubic Hermite elements.

# +
from pathlib import Path

from mpi4py import MPI

from dolfinx import mesh
from ufl import div, dx, grad

from dolfinx_sos import global_minimize, hermite_space, local_minimize


def problem(cells):
    space = hermite_space(mesh.create_interval(MPI.COMM_WORLD, cells, [-32, 32]))
    u = space.function(name="u")
    return ((div(grad(u)) + u) ** 2 - 0.3 * u**2 - 1.2 * u**3 + u**4 / 2) * dx, [space.clamp()]


# -

# A coarse mesh settles which pattern is best. The order of the relaxation rises by itself.

energy, bcs = problem(64)
coarse = global_minimize(energy, bcs=bcs, bounds=4)

# Newton's method then resolves that pattern on a fine mesh, which need not match the coarse one.

# +
energy, bcs = problem(500)
fine = local_minimize(energy, bcs=bcs, start=coarse)

figure = fine.plot()
if figure:
    print(f"64 cells: {coarse}\n500 cells: {fine}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/swift_hohenberg_1d.png", dpi=100)
