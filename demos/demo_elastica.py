# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # An elastica with many equilibria
#
# An inextensible strut is clamped at one end and pushed by a dead load $\lambda$ at the other. If
# $\theta(s)$ is the angle of its tangent, its energy is
#
# $$ \int_0^1 \tfrac12 \theta'^2 + \lambda \cos\theta \, ds, \qquad \theta(0) = 0. $$
#
# At $\lambda = 130$ four modes have buckled. Newton's method ends on whichever equilibrium it
# starts near, though all but one mirror pair are unstable.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

from dolfinx_sos import global_minimize

comm, load = MPI.COMM_WORLD, 130.0
V = fem.functionspace(mesh.create_unit_interval(comm, 200), ("Lagrange", 2))
theta = fem.Function(V, name="theta")
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda s: s[0] < 1e-9), V)]
energy = (theta.dx(0) ** 2 / 2 + load * ufl.cos(theta)) * ufl.dx(degree=4)


def centreline(angle):
    """The strut's points as complex numbers, upright when straight."""
    owned = V.dofmap.index_map.size_local
    pairs = np.column_stack([V.tabulate_dof_coordinates()[:owned, 0], angle.x.array[:owned]])
    s, values = np.unique(np.concatenate(comm.allgather(pairs)), axis=0).T
    return np.cumsum(np.diff(s, prepend=0) * 1j * np.exp(-1j * values))


# -

# We start Newton's method from the straight state and from each higher buckling mode.

# +
options = {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-10}
newton = NonlinearProblem(
    ufl.derivative(energy, theta), theta, bcs=bcs, petsc_options=options, petsc_options_prefix="n_"
)
equilibria = {}
for quarter_waves, amplitude in ((1, 0.0), (7, 1.0), (5, 2.0), (3, 2.8)):
    theta.interpolate(lambda s, k=quarter_waves, a=amplitude: a * np.sin(k * np.pi * s[0] / 2))
    newton.solve()
    equilibria[comm.allreduce(fem.assemble_scalar(fem.form(energy)))] = centreline(theta)

best = global_minimize(energy, bcs=bcs)
shapes = [centreline(angle) for angle in best.minimizers]

if comm.rank == 0:
    print(best)
    figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
    for value, line in equilibria.items():
        ax.plot(line.real, line.imag, "--", label=f"Newton: {value:.2f}")
    for line in shapes:
        ax.plot(line.real, line.imag, "k", linewidth=2.5, label=f"{best.status}: {best.energy:.2f}")
    ax.set(aspect="equal", xlim=(-0.8, 1.3))
    ax.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/elastica.png", dpi=100)
