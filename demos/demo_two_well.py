# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A two-well energy on a square, a disc and an ellipse
#
# We minimize
#
# $$ \int_\Omega \varepsilon^2 |\nabla u|^2 + (u + 1)^2 (u - 2)^2 \, dx $$
#
# over continuous piecewise linear $u$ that vanish on the boundary, with $\varepsilon = 0.1$. Both
# wells, $u = -1$ and $u = 2$, give a local minimizer. The first has the cheaper boundary layer,
# but Newton's method finds whichever it starts near.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from dolfinx_sos import global_minimize, local_minimize

comm = MPI.COMM_WORLD
# -

# The curved domains are images of a square.


def make_mesh(semi_axes=None, k=24):
    domain = mesh.create_rectangle(
        comm, [[-1, -1], [1, 1]], [k, k], diagonal=mesh.DiagonalType.crossed
    )
    x = domain.geometry.x[:, :2]
    x[:] = x / 2 if semi_axes is None else semi_axes * x * np.sqrt(1 - x[:, ::-1] ** 2 / 2)
    return domain


domains = {"square": make_mesh(), "disc": make_mesh((0.5, 0.5)), "ellipse": make_mesh((0.7, 0.4))}

# On each we run Newton's method from $u = 2$, and then ask for the global minimizer.

# +
figure, axes = plt.subplots(2, 3, figsize=(11, 5.6), layout="constrained")
results = {}
for column, (name, domain) in zip(axes.T, domains.items(), strict=True):
    V = fem.functionspace(domain, ("Lagrange", 1))
    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    bcs = [fem.dirichletbc(0.0, boundary, V)]
    u = fem.Function(V, name="u")
    energy = (0.01 * inner(grad(u), grad(u)) + (u + 1) ** 2 * (u - 2) ** 2) * dx

    u.x.array[:] = 2.0
    newton = local_minimize(energy, bcs=bcs)
    best = global_minimize(energy, bcs=bcs)
    results[name] = newton, best

    for ax, result, label in zip(
        column, (newton, best), ("Newton from u = 2", "global"), strict=True
    ):
        result.plot(ax)
        ax.set_title(f"{label}: {result.energy:.4f}")
    if comm.rank == 0:
        print(f"{name}: Newton from u = 2 ends at the energy {newton.energy:.6f}.\n{best}\n")

if comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/two_well.png", dpi=100, bbox_inches="tight")
    print("Saved output/two_well.png")
