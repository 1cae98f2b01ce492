"""The drivers: form → statement → search → Function."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import ufl

from dolfinx_sos import arguments
from dolfinx_sos.aliases import Bounds, Condition, Options, Unknown
from dolfinx_sos.constraints import Constraint, Periodic
from dolfinx_sos.fem.energy import team_of
from dolfinx_sos.fem.statement import Statement
from dolfinx_sos.landscapes import polynomial_landscape
from dolfinx_sos.local import snes
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.relaxation import Relaxation
from dolfinx_sos.report import conclude
from dolfinx_sos.result import Result
from dolfinx_sos.routes import Routes, first_plan
from dolfinx_sos.sdp.threads import blas_threads
from dolfinx_sos.search.explorer import Explorer
from dolfinx_sos.search.pool import Pool
from dolfinx_sos.search.settings import Settings


def global_minimize(
    energy: ufl.Form,
    u: Unknown | None = None,
    *,
    bcs: Sequence[Condition] = (),
    bounds: Bounds | None = None,
    constraints: Sequence[Constraint | Periodic] = (),
    order: int | None = None,
    cliques: str = "element",
    solver: str = "native",
    refine: bool = True,
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_memory: float | None = None,
    progress: bool | None = None,
    solver_options: Options | None = None,
    petsc_options: Options | None = None,
) -> Result:
    """Write the global minimizer of an energy into `u`, and prove a lower bound.

    Collective on the mesh's communicator. If the call raises, `u` is as it was.

    The call climbs from cheap proofs to dear ones. One that sets `order`, `cliques`, `solver`,
    `refine=False` or `"shortcut": False` runs the moment relaxation alone, on a polynomial energy.

    Args:
        energy: A scalar UFL form in the unknown and its derivatives.
        u: The unknown Function, or a list of them. Optional when the form holds only one. Its
            values on entry are one more candidate.
        bcs: Dirichlet conditions, or for a C¹ space its `clamp()` and `pin()`.
        bounds: A number β, to keep every free DOF in [-β, β]; a pair (lower, upper) of numbers or
            Functions; a `Ball`; or `math.inf`. With None the problem has no bounds, and if the
            whole space leaves a gap the lower bound holds on a box around the candidates.
        constraints: `Constraint` and `Periodic` objects.
        order: The order of the relaxation. None tries cheaper proofs first, and then
            strengthens the relaxation while a gap remains and the cost is modest.
        cliques: "element" (the smallest), "chordal" (with running intersection) or "dense".
        solver: "native", or a solver that PICOS drives: "mosek", "cvxopt", "qics".
        refine: Whether to refine by Newton's method. If not, `u` gets the relaxation's own point.
        tol: The largest relative gap that counts as certified.
        time_limit: Seconds after which to return the best so far.
        max_memory: Bytes, for all ranks together. By default, what is available.
        progress: Whether to show progress. By default, only in a terminal or notebook.
        solver_options: For the native solver "threads", "max_iterations", "precision" and
            "shortcut". For another, PICOS options.
        petsc_options: For the SNES that takes the last Newton steps.

    Raises:
        SOSError: For bad input, a chosen relaxation that is too large, or infeasible constraints.
    """
    team = team_of(energy)
    with team.guard():
        arguments.require_relaxation(order, cliques)
        arguments.require_search(refine, tol, time_limit, progress)
        monitor = Monitor(team, time_limit)
        snes.require_valid(petsc_options)
        memory = arguments.memory_limit(max_memory, team)
        settings = Settings(order, bounds is None, bool(refine), tol, memory)
        solvers = arguments.solvers(solver, solver_options, settings.refine, monitor)
        paper = arguments.asks_for_the_paper(order, cliques, solver, refine, solver_options)
        with monitor.stage("expansion"):
            statement = Statement(energy, u, bcs, bounds, constraints, team, spread=not paper)
    with (
        statement.restoring(),
        ExitStack() as cleanup,
        team.guard(),
        blas_threads(1),
        monitor.display(progress),
    ):
        routes = Routes(settings, solvers, monitor, cleanup)
        with statement.restoring(always=True):
            arrival = routes.paper(statement, cliques) if paper else routes.ladder(statement)
        with monitor.stage("refinement"):
            result = conclude(arrival, bounds, settings, petsc_options, monitor)
        return replace(result, timings={**monitor.timings, "total": monitor.elapsed})


def relax(
    energy: ufl.Form,
    u: Unknown | None = None,
    *,
    bcs: Sequence[Condition] = (),
    bounds: Bounds | None = None,
    constraints: Sequence[Constraint | Periodic] = (),
    order: int | None = None,
    cliques: str = "element",
    max_memory: float | None = None,
) -> Relaxation:
    """The relaxation of a problem, unsolved. Collective, and `u` is left as it is.

    The arguments are those of `global_minimize`, except that `bounds=None` is the whole space and
    `order=None` the lowest order. A relaxation beyond `max_memory` still reports its cliques.
    """
    team = team_of(energy)
    with team.guard():
        arguments.require_relaxation(order, cliques)
        memory, monitor = arguments.memory_limit(max_memory, team), Monitor(team)
        statement = Statement(energy, u, bcs, bounds, constraints, team)
    with statement.restoring(always=True), ExitStack() as cleanup, team.guard():
        plan = first_plan(statement, order, cliques, memory)
        pool = Pool(polynomial_landscape(statement, plan.problem, monitor, cleanup), Settings.tol)
        pool = Explorer(monitor).begin(pool, np.zeros(plan.problem.size))
        posed = plan, pool.centre, pool.extent
        return Relaxation(lambda: posed, memory)
