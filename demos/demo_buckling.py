# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A compressed strip that buckles both ways
#
# A St Venant-Kirchhoff material stores the energy
#
# $$ \int_\Omega \mu |E|^2 + \tfrac{\lambda}{2} (\operatorname{tr} E)^2 \, dx, \qquad
# E = \tfrac12 (F^T F - I), \quad F = I + \nabla u, $$
#
# which is quartic in the displacement $u$. We clamp both ends of a strip and push them together.
# The straight state is then a saddle, and the two global minimizers are mirror images.
#
# This energy does not resist a reflection, so its true global minimizers would fold cells over.
# The constraint $\det F \ge 1/2$ rules that out, and is not active at the answer.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from ufl import Identity, det, dx, grad, inner, tr

from dolfinx_sos import Constraint, global_minimize

comm, length, shortening = MPI.COMM_WORLD, 8.0, 0.06
domain = mesh.create_rectangle(
    comm, [[0, -0.25], [length, 0.25]], [12, 1], diagonal=mesh.DiagonalType.crossed
)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, ends = fem.Function(V, name="u"), fem.Function(V)
ends.interpolate(lambda x: [-shortening * x[0], 0 * x[1]])
clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - length / 2), length / 2))

F = Identity(2) + grad(u)
E = (F.T * F - Identity(2)) / 2
energy = (inner(E, E) + tr(E) ** 2 / 2) * dx
result = global_minimize(
    energy,
    bcs=[fem.dirichletbc(ends, clamped)],
    constraints=[Constraint(det(F), lower=0.5)],
    bounds=2,
)
# -

# We draw the deformed mesh of each minimizer.

# +
owned = V.dofmap.list[: domain.topology.index_map(2).size_local]
positions = [
    V.tabulate_dof_coordinates()[:, :2] + v.x.array.reshape(-1, 2) for v in result.minimizers
]
triangles = comm.gather(np.array(positions)[:, owned])
if comm.rank == 0:
    print(result)
    figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for number, cells in enumerate(np.concatenate(triangles, axis=1)):
        ax.fill(
            *[side for cell in cells for side in cell.T],
            facecolor=f"C{number}",
            edgecolor="k",
            alpha=0.5,
        )
    ax.set(aspect="equal", title=f"{len(positions)} minimizers of energy {result.energy:.5f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/buckling.png", dpi=100)
