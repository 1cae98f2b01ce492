# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A first-order transition
#
# A field $h$ tilts the two wells of
#
# $$ \int_\Omega 0.05 |\nabla u|^2 + (u + 1)^2 (u - 2)^2 - h u \, dx, \qquad u = 0 \text{ on }
#    \partial\Omega. $$
#
# The wall favours the well at $-1$, so the phases exchange stability at some $h > 0$. Continuation
# by Newton's method stays on its branch long after that, in either direction. The certified minimum
# jumps at the true crossing.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dx, grad, inner

from dolfinx_sos import MinimizationProblem

comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, 16, 16)
V = fem.functionspace(domain, ("Lagrange", 1))
wall = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.499)
u, h, bcs = fem.Function(V), fem.Constant(domain, 0.0), [fem.dirichletbc(0.0, wall, V)]
energy = (0.05 * inner(grad(u), grad(u)) + (u + 1) ** 2 * (u - 2) ** 2 - h * u) * dx
forms, fields = fem.form([u * dx, energy]), np.linspace(0.0, 3.0, 16)


def observed():
    """The mean of u, and the energy."""
    return [comm.allreduce(fem.assemble_scalar(form)) for form in forms]


# -

# One problem serves the whole sweep. Each solve reads the present value of `h`.

# +
results, best = [], []
with MinimizationProblem(energy, bcs=bcs) as problem:
    for h.value in fields:
        results.append(problem.solve())
        best.append(observed())

# -

# Newton's method starts from the true minimizer at each end, and then from its own last answer.

# +
options = {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}
newton = NonlinearProblem(
    ufl.derivative(energy, u), u, bcs=bcs, petsc_options=options, petsc_options_prefix="n_"
)
branches = {}
for name, direction, end in (("rising", 1, results[0]), ("falling", -1, results[-1])):
    u.x.array[:], points = end.minimizers[0].x.array, []
    for h.value in fields[::direction]:
        newton.solve()
        points.append(observed())
    branches[name] = np.array(points[::direction])

if comm.rank == 0:
    jump = np.argmax(np.diff(np.array(best)[:, 0]))
    print(f"{sum(result.certified for result in results)} of {len(results)} certified.")
    print(f"The minimizer jumps between h = {fields[jump]:.1f} and {fields[jump + 1]:.1f}.")
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for column, (ax, label) in enumerate(zip(panels, ("mean of u", "energy"), strict=True)):
        for name, branch in branches.items():
            ax.plot(fields, branch[:, column], "--", label=f"Newton, h {name}")
        ax.plot(fields, np.array(best)[:, column], "ko", label="certified minimum")
        ax.set(xlabel="h", ylabel=label)
    panels[1].legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/transition.png", dpi=100)
