# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A rubber block under its own weight
#
# The compressible neo-Hookean energy of DOLFINx's hyperelasticity demo is
#
# $$ \int_\Omega \tfrac\mu2 (|F|^2 - 2) - \mu \ln J + \tfrac\lambda2 (\ln J)^2 + g\, u_2 \, dx,
# \qquad J = \det F. $$
#
# It is undefined where a cell is turned over, and there it counts as infinite. We clamp a square
# block on its left side and raise the weight $g$. For a light block the minimum is certified. For a
# heavy one the proof falls short, and the result is the best point with a finite lower bound.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from ufl import Identity, det, dx, grad, inner, ln

from dolfinx_sos import global_minimize

comm, mu, lmbda, weights = MPI.COMM_WORLD, 1.0, 1.5, (0.03, 0.1, 0.5)
domain = mesh.create_unit_square(comm, 16, 16)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, g = fem.Function(V, name="u"), fem.Constant(domain, 0.0)
bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]

F = Identity(2) + grad(u)
J = det(F)
energy = (mu / 2 * (inner(F, F) - 2) - mu * ln(J) + lmbda / 2 * ln(J) ** 2 + g * u[1]) * dx

owned = V.dofmap.list[: domain.topology.index_map(2).size_local]
figure, axes = plt.subplots(1, 3, figsize=(9, 4), sharey=True, layout="constrained")
results = []
for g.value, ax in zip(weights, axes, strict=True):
    # The first call compiles the forms. The last would look for a better bound for a long time.
    results.append(result := global_minimize(energy, bcs=bcs, time_limit=3 if results else None))
    triangles = comm.gather((V.tabulate_dof_coordinates()[:, :2] + u.x.array.reshape(-1, 2))[owned])
    if comm.rank == 0:
        print(f"g = {g.value}\n{result}\n")
        sides = [side for cell in np.concatenate(triangles) for side in cell.T]
        ax.fill(*sides, facecolor="C0" if result.certified else "C1", edgecolor="k", linewidth=0.3)
        verdict = "certified" if result.certified else f"bound {result.lower_bound:.4f}"
        ax.set(aspect="equal", title=f"g = {g.value}: {result.energy:.4f}\n{verdict}")

if comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/rubber.png", dpi=100)
