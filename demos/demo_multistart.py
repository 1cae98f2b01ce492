# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # One call against a hundred random starts
#
# The Allen-Cahn energy
#
# $$ \int_\Omega 0.0003 |\nabla u|^2 + (u^2 - 1)^2 + f u \, dx $$
#
# with a rough field $f$ has a local minimizer for nearly every way to divide $\Omega$ between the
# phases $u = \pm 1$. Random starts sample those, and cannot tell when they have seen the best.

# +
import time
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from ufl import SpatialCoordinate, dx, grad, inner, sin

from dolfinx_sos import global_minimize, local_minimize

comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, 30, 30)
u, x = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="u"), SpatialCoordinate(domain)
field = sin(17 * x[0] * x[1] + 5 * x[0]) * sin(9 * x[1] - 4 * x[0])
energy = (3e-4 * inner(grad(u), grad(u)) + (u**2 - 1) ** 2 + field * u) * dx(degree=4)

best = global_minimize(energy)

# +
rng, ends, began = np.random.default_rng(comm.rank), [], time.perf_counter()
for _ in range(100):
    u.x.array[:] = rng.uniform(-1, 1, len(u.x.array))
    ends.append(local_minimize(energy))
seconds = time.perf_counter() - began
luckiest = min(ends, key=lambda result: result.energy)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
axes[0].hist([result.energy for result in ends], 25, color="grey", label="100 random starts")
axes[0].axvline(best.lower_bound, color="crimson", label="proven lower bound")
axes[0].set(xlabel="energy")
axes[0].legend()
for ax, result, label in zip(axes[1:], (luckiest, best), ("best start", "global"), strict=True):
    result.plot(ax)
    ax.set_title(f"{label}: {result.energy:.4f}")
if comm.rank == 0:
    print(f"{best}\nThe best of 100 starts has the energy {luckiest.energy:.6f} ({seconds:.1f} s).")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/multistart.png", dpi=100)
