# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A nematic liquid crystal in a square well
#
# In two dimensions the Landau-de Gennes order parameter is a symmetric, traceless tensor
# $Q = \begin{pmatrix} q_0 & q_1 \\ q_1 & -q_0 \end{pmatrix}$, with the energy
#
# $$ \int_\Omega \tfrac{L}{2} |\nabla Q|^2 + (\tfrac12 |Q|^2 - 1)^2 \, dx. $$
#
# The molecules lie along the walls: $q = (1, 0)$ on the horizontal ones and $(-1, 0)$ on the
# vertical ones. In a large well, the best states align with one diagonal or the other.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from ufl import as_matrix, dx, grad, inner

from dolfinx_sos import global_minimize

comm = MPI.COMM_WORLD
domain = mesh.create_rectangle(
    comm, [[-0.5, -0.5], [0.5, 0.5]], [7, 7], diagonal=mesh.DiagonalType.crossed
)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
q, anchoring = fem.Function(V, name="q"), fem.Function(V)
anchoring.interpolate(lambda x: [np.sign(np.round(x[1] ** 2 - x[0] ** 2, 9)), 0 * x[0]])
walls = fem.locate_dofs_geometrical(V, lambda x: np.abs(x).max(axis=0) > 0.4999)

Q = as_matrix([[q[0], q[1]], [q[1], -q[0]]])
energy = (0.02 * inner(grad(Q), grad(Q)) + (inner(Q, Q) / 2 - 1) ** 2) * dx
result = global_minimize(energy, bcs=[fem.dirichletbc(anchoring, walls)])
# -

# The director makes the angle $\frac12 \arg(q_0 + i q_1)$ with the horizontal.

nodes = comm.gather(
    (V.tabulate_dof_coordinates(), [v.x.array.view(complex) for v in result.minimizers])
)
if comm.rank == 0:
    print(result)
    figure, axes = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
    for x, fields in nodes:
        for ax, field in zip(axes, fields, strict=False):
            director = np.sqrt(field)
            style = {"pivot": "middle", "headaxislength": 0, "headlength": 0, "scale": 12}
            ax.quiver(x[:, 0], x[:, 1], director.real, director.imag, **style)
            ax.set(aspect="equal", title=f"energy {result.energy:.5f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/landau_de_gennes.png", dpi=100)
