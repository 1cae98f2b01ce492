"""The drivers: form → polynomial problem → relaxation → candidates and bound → Function."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_sos import arguments
from dolfinx_sos.errors import SOSError
from dolfinx_sos.fem import snes
from dolfinx_sos.fem.energy import team_of
from dolfinx_sos.fem.statement import Statement
from dolfinx_sos.moments.candidates import Candidates
from dolfinx_sos.moments.plan import Plan
from dolfinx_sos.moments.search import search
from dolfinx_sos.moments.settings import Settings
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.parallel import Team
from dolfinx_sos.relaxation import Relaxation
from dolfinx_sos.result import Result
from dolfinx_sos.sdp.picos import require_solver
from dolfinx_sos.sdp.threads import blas_threads
from dolfinx_sos.verdict import conclude, final_points


def global_minimize(
    energy: Any,
    u: Any = None,
    *,
    bcs: Sequence[Any] = (),
    bounds: Any = None,
    constraints: Sequence[Any] = (),
    order: int | None = None,
    cliques: str = "element",
    solver: str = "native",
    refine: bool = True,
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_memory: float | None = None,
    progress: bool | None = None,
    solver_options: dict[str, Any] | None = None,
    petsc_options: dict[str, Any] | None = None,
) -> Result:
    """Write the global minimizer of a polynomial energy into `u`, and prove a lower bound.

    Collective on the mesh's communicator. If the call raises, `u` is as it was.

    Args:
        energy: A scalar UFL form that is polynomial in the unknown and its derivatives.
        u: The unknown Function, or a list of them. Optional when the form holds only one. Its
            values on entry are one more candidate.
        bcs: Dirichlet conditions, or for a C¹ space its `clamp()` and `pin()`.
        bounds: A number β, to keep every free DOF in [-β, β]; a pair (lower, upper) of numbers or
            Functions; a `Ball`; or `math.inf`. With None the problem has no bounds, and if the
            whole space leaves a gap the lower bound holds on a box around the candidates.
        constraints: `Constraint` and `Periodic` objects.
        order: The order of the relaxation. None starts at the lowest, and strengthens the
            relaxation while a gap remains and the cost is modest.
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
        SOSError: For bad input, a relaxation that is too large, or infeasible constraints.
    """
    team = team_of(energy)
    with team.guard():
        arguments.require_relaxation(order, cliques)
        arguments.require_positive("tol", tol, "(a relative gap)")
        if time_limit is not None:
            arguments.require_positive("time_limit", time_limit, "of seconds")
        monitor = Monitor(team, time_limit)
        snes.require_valid(petsc_options)
        memory = arguments.memory_limit(max_memory, team)
        settings = Settings(order, bounds is None, solver, bool(refine), tol, memory)
        settings = _with_solver_options(settings, solver_options or {}, team)
        with monitor.stage("expansion"):
            statement = Statement(energy, u, bcs, bounds, constraints, team)
    with statement.restoring(), team.guard(), blas_threads(1), monitor.display(progress):
        with monitor.stage("expansion"):
            problem, chosen = statement.expand(cliques, memory)
            arguments.require_order(order, problem)
        outcome = search(
            Plan.uniform(problem, chosen, order), statement.unknowns.read(), settings, monitor
        )
        with monitor.stage("refinement"):
            points = final_points(outcome, settings, petsc_options, monitor)
            result = conclude(statement, outcome, points, bounds, settings)
        return replace(result, timings={**monitor.timings, "total": monitor.elapsed})


def relax(
    energy: Any,
    u: Any = None,
    *,
    bcs: Sequence[Any] = (),
    bounds: Any = None,
    constraints: Sequence[Any] = (),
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
        memory = arguments.memory_limit(max_memory, team)
        statement = Statement(energy, u, bcs, bounds, constraints, team)
        problem, chosen = statement.expand(cliques, memory)
        arguments.require_order(order, problem)
        candidates = Candidates(problem, Monitor(team), Settings.tol)
        candidates.explore(np.zeros(problem.size))
        return Relaxation(Plan.uniform(problem, chosen, order), candidates, memory)


def _with_solver_options(settings: Settings, options: Any, team: Team) -> Settings:
    if not isinstance(options, dict):
        raise SOSError('solver_options must be a dict, such as {"max_iterations": 50}.')
    if settings.solver == "native":
        return replace(settings, native=arguments.native_options(options, team))
    if team.rank == 0:
        require_solver(str(settings.solver), options)
    team.gather()
    return replace(settings, native=arguments.native_options({}, team), options=options)
