"""From the outcome of a search to the user's Function and a `Result`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_sos.fem import snes
from dolfinx_sos.fem.bounds import as_bounds
from dolfinx_sos.fem.statement import Statement
from dolfinx_sos.moments.candidates import MOST_MINIMIZERS
from dolfinx_sos.moments.certificate import DATA_ERROR
from dolfinx_sos.moments.escalation import CANCELLATION
from dolfinx_sos.moments.search import Outcome
from dolfinx_sos.moments.settings import Settings
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.pop.descent import Point
from dolfinx_sos.relaxation import Relaxation
from dolfinx_sos.result import Result


def final_points(
    outcome: Outcome, settings: Settings, options: Any, monitor: Monitor
) -> list[Point]:
    """The points to report, best first."""
    candidates = outcome.candidates
    descent, points = candidates.descent, candidates.minimizers
    if outcome.status == "unbounded":
        return []
    if not settings.refine and outcome.extracted:
        raw = [descent.at(descent.clip(x)) for x in outcome.extracted]
        near = [p for p in raw if descent.constraints.violation(p.x) <= settings.tol]
        points = candidates.distinct(near or raw[:1])
        highest = points[0].value + candidates.tolerance(points[0].value)
        points = [replace(p, feasible=bool(near)) for p in points if p.value <= highest]
    elif settings.refine and monitor.team.rank == 0 and not monitor.late():
        points = sorted((snes.polish(descent, p, options) for p in points), key=lambda p: p.value)
    return monitor.team.gather(points)[0]


def conclude(
    statement: Statement, outcome: Outcome, points: list[Point], bounds: Any, settings: Settings
) -> Result:
    """Write the best point into the unknown, and judge it by DOLFINx's own assembly."""
    candidates, unknowns = outcome.candidates, statement.unknowns
    problem, u = candidates.problem, statement.shaped(unknowns.functions)
    relaxation = Relaxation(outcome.plan, candidates, settings.max_memory)
    if bounds is None:
        bounds = math.inf if outcome.box is None else as_bounds(outcome.box, unknowns)
    result = Result(u, math.nan, bounds=bounds, order=relaxation.order, relaxation=relaxation)
    if not points:
        note = "A descent ran off to infinity, so u is unchanged. Check the signs, or give bounds."
        return replace(
            result, energy=statement.energy.assemble(), status="unbounded", _notes=(note,)
        )

    best = points[0]
    statement.require_agreement(
        problem, candidates.extent * np.random.default_rng(0).uniform(-1, 1, problem.size)
    )
    bound = _anchored_bound(statement, outcome)
    energy = statement.value(best.x)
    scale = max(abs(energy), candidates.natural_scale.at(energy))
    gap = max(0.0, energy - bound) / scale if scale else (0.0 if bound >= energy else math.inf)
    certified = bool(gap <= settings.tol and best.feasible)
    status = "certified" if certified else outcome.status.replace("solved", "gap")

    def function(x: np.ndarray) -> Any:
        return statement.shaped(unknowns.new_functions(x))

    return replace(
        result,
        energy=energy,
        lower_bound=float(bound),
        gap=float(gap),
        certified=certified,
        status=status,
        minimizers=[function(point.x) for point in points],
        mean=None if outcome.mean is None else function(outcome.mean),
        _notes=_notes(statement, outcome, points, certified),
    )


def _anchored_bound(statement: Statement, outcome: Outcome) -> float:
    """The bound, measured from DOLFINx's energy at its anchor and not from the polynomial's.

    DOLFINx differentiates before it multiplies, so on fine meshes it loses far fewer digits.
    """
    if outcome.anchor is None:
        return outcome.bound
    (x, expanded), candidates = outcome.anchor, outcome.candidates
    assembled = statement.value(x)
    cancellation = DATA_ERROR * candidates.problem.objective.magnitude(x)
    doubt = min(cancellation, 0.05 * candidates.tolerance(assembled)) + DATA_ERROR * abs(assembled)
    return outcome.bound - expanded + assembled - doubt * bool(len(x))


def _notes(
    statement: Statement, outcome: Outcome, points: list[Point], certified: bool
) -> tuple[str, ...]:
    notes = statement.active_bounds(outcome.candidates.problem.feasible, points[0].x)
    if outcome.box is not None:
        notes.append("The whole space left a gap, so the box was chosen around the candidates.")
    if len(points) == MOST_MINIMIZERS:
        notes.append("The list of minimizers is capped, so there may be more.")
    if not certified:
        notes.append(outcome.advice or _why_not_certified(outcome, points[0]))
    return tuple(filter(None, notes))


def _why_not_certified(outcome: Outcome, point: Point) -> str:
    """The reason, when the search itself saw no gap."""
    if outcome.status != "solved":
        return ""
    if point.feasible and point.value - outcome.bound <= 100 * outcome.candidates.rounding:
        return CANCELLATION
    return "The bound is tight, but this point is not within tol of it. Refine it, or raise tol."
