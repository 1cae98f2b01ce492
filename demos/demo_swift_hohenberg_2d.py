# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The Swift-Hohenberg energy in two dimensions
#
# We minimize
#
# $$ \int_\Omega (\Delta u + u)^2 - 0.3 u^2 - 1.2 u^3 + \tfrac12 u^4 \, dx $$
#
# on $\Omega = [-12, 12] \times [-6, 6]$ with $u = \partial_n u = 0$ on the boundary, over reduced
# Hsieh-Clough-Tocher elements. A clique is the nine DOFs of a triangle, and we bound its 2-norm.

# +
import os
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
from dolfinx import io, mesh
from ufl import div, dx, grad

from dolfinx_sos import Ball, global_minimize, hct_space, local_minimize

comm = MPI.COMM_WORLD


def problem(n):
    space = hct_space(mesh.create_rectangle(comm, [[-12, -6], [12, 6]], [2 * n, n]))
    u = space.function(name="u")
    return ((div(grad(u)) + u) ** 2 - 0.3 * u**2 - 1.2 * u**3 + u**4 / 2) * dx, [space.clamp()]


# -

# The mesh has $4N^2$ cells. The default is quick; set `MESH_N=10` for the paper's coarsest mesh.
# The certificate is for the coarse mesh alone. Newton's method resolves that pattern on a finer
# mesh, where another pattern may be better: with $N = 15$ the global minimum is about $-101$.

# +
n = int(os.environ.get("MESH_N", 5))
energy, bcs = problem(n)
coarse = global_minimize(energy, bcs=bcs, bounds=Ball(4), order=2)

energy, bcs = problem(3 * n)
fine = local_minimize(energy, bcs=bcs, start=coarse)

figure, axes = plt.subplots(1, 2, figsize=(11, 2.9), layout="constrained")
for ax, result, label in zip(axes, (coarse, fine), ("global", "refined"), strict=True):
    result.plot(ax)
    ax.set_title(f"{label}: {result.energy:.4f}")
if comm.rank == 0:
    print(f"{4 * n**2} cells: {coarse}\n{36 * n**2} cells: {fine}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/swift_hohenberg_2d.png", dpi=100)
# -

# The unknown is an ordinary cubic Lagrange Function, so DOLFINx writes it for ParaView as usual.

comm.barrier()
with io.VTKFile(comm, "output/swift_hohenberg_2d.pvd", "w") as file:
    file.write_function(fine.u)
