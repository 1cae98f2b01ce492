"""The driver of a local minimization."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_sos.errors import SOSError
from dolfinx_sos.fem import snes
from dolfinx_sos.fem.assembled import AssembledEnergy
from dolfinx_sos.fem.energy import team_of
from dolfinx_sos.fem.statement import Statement
from dolfinx_sos.fem.transfer import transfer
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.local.descent import Descent
from dolfinx_sos.pop.scales import probed_scale
from dolfinx_sos.result import Result
from dolfinx_sos.sdp.threads import blas_threads


def local_minimize(
    energy: Any,
    u: Any = None,
    *,
    bcs: Sequence[Any] = (),
    bounds: Any = None,
    constraints: Sequence[Any] = (),
    start: Any = None,
    petsc_options: dict[str, Any] | None = None,
) -> Result:
    """Descend to a local minimizer by Newton's method, and write it into `u`.

    Collective on the mesh's communicator. The arguments are those of `global_minimize`, but the
    energy need not be polynomial. From a feasible start, the energy does not rise.

    Args:
        start: A `Result`, or a Function for each unknown, on any mesh of the same domain. By
            default, `u` itself.

    Raises:
        SOSError: For bad input, or if no feasible point is reached. `u` is then as it was.
    """
    team = team_of(energy)
    monitor = Monitor(team)
    with team.guard():
        snes.require_valid(petsc_options)
        statement = Statement(energy, u, bcs, bounds, constraints, team)
    unknowns, status, notes = statement.unknowns, "local", []
    with statement.restoring(), team.guard(), blas_threads(team.threads()):
        start = start.u if isinstance(start, Result) else start
        x = (
            transfer(start if isinstance(start, list | tuple) else [start], unknowns)
            if start is not None
            else unknowns.read()
        )
        feasible = statement.feasible_with_ball()
        x = np.clip(x, feasible.lower, feasible.upper)
        with statement.restoring(always=True), monitor.stage("refinement"):
            if not math.isfinite(statement.value(x)):
                raise SOSError(
                    "The energy is NaN or infinite at the start. Check the data and the start."
                )
            if unknowns.size:
                objective = AssembledEnergy(statement)
                descent = Descent(objective, feasible, probed_scale(objective, x, unknowns.kinds))
                end = descent(x)
                if not end.feasible:
                    raise SOSError(
                        "The descent reached no point that meets the constraints, so the problem "
                        "looks infeasible. Check them, or try global_minimize or another start."
                    )
                status = (
                    "unbounded" if end.runaway else "local" if end.converged else "iteration_limit"
                )
                x = snes.polish(descent, end, petsc_options).x if status == "local" else end.x
        if status != "unbounded":
            unknowns.write(x)
            notes = statement.active_bounds(feasible, x)
        return Result(
            statement.shaped(unknowns.functions),
            statement.energy.assemble(),
            status=status,
            bounds=math.inf if bounds is None else bounds,
            minimizers=[statement.shaped(unknowns.new_functions(x))] if status == "local" else [],
            timings={**monitor.timings, "total": monitor.elapsed},
            _notes=tuple(notes),
        )
