# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A stretched and twisted bar in three dimensions
#
# A St Venant-Kirchhoff bar stores the energy
#
# $$ \int_\Omega \mu |E|^2 + \tfrac{\lambda}{2} (\operatorname{tr} E)^2 \, dx, \qquad
# E = \tfrac12 (F^T F - I), \quad F = I + \nabla u. $$
#
# One end is held, and the other is pulled and turned. The mesh has 20,000 DOFs and twelve to a
# cell, far beyond a moment relaxation. But the energy is a convex function of the quadratic $E$, so
# one factorization of the geometric stiffness proves that no other displacement has less.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from ufl import Identity, dx, grad, inner, tr

from dolfinx_sos import global_minimize

comm, length, stretch, twist = MPI.COMM_WORLD, 4.0, 0.3, 0.1
domain = mesh.create_box(comm, [[0, -0.5, -0.5], [length, 0.5, 0.5]], [47, 11, 11])
V = fem.functionspace(domain, ("Lagrange", 1, (3,)))


def moved(x):
    across = (x[1] + 1j * x[2]) * (np.exp(1j * twist * x[0] / length) - 1)
    return stretch * x[0], across.real, across.imag


u, ends = fem.Function(V, name="u"), fem.Function(V)
ends.interpolate(moved)
held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (length - x[0]), 0))

F = Identity(3) + grad(u)
E = (F.T * F - Identity(3)) / 2
result = global_minimize((inner(E, E) + 0.02 * tr(E) ** 2) * dx, bcs=[fem.dirichletbc(ends, held)])
# -

# We draw the deformed surface, coloured by the displacement across the axis.

# +
facets = mesh.locate_entities_boundary(domain, 2, lambda x: np.ones(x.shape[1], bool))
domain.topology.create_connectivity(2, 3)
corners = np.array([fem.locate_dofs_topological(V, 2, [f], remote=False) for f in facets])
change = u.x.array.reshape(-1, 3)[corners]
parts = comm.gather((V.tabulate_dof_coordinates()[corners] + change, change))
if comm.rank == 0:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    print(result)
    triangles, change = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    surface = Poly3DCollection(
        triangles, array=np.linalg.norm(change[..., 1:], axis=2).mean(axis=1)
    )
    figure = plt.figure(figsize=(7, 3.4))
    ax = figure.add_axes((0, -0.5, 1, 2), projection="3d")
    ax.add_collection3d(surface)
    ax.set(xlim=(0, 5.2), ylim=(-0.7, 0.7), zlim=(-0.7, 0.7), aspect="equal")
    ax.set_axis_off()
    figure.suptitle(f"{result.status}: energy {result.energy:.6f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/block.png", dpi=100)
