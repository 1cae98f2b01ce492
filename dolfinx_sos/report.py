"""From the end of a search to the user's Function and a `Result`."""

import math
import warnings
from dataclasses import replace

import numpy as np

from dolfinx_sos.aliases import Bounds, Options
from dolfinx_sos.fem.bounds import as_bounds
from dolfinx_sos.fem.parts import parts_of
from dolfinx_sos.fem.statement import Statement
from dolfinx_sos.fem.wording import described
from dolfinx_sos.local import snes
from dolfinx_sos.local.descent import Point
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.relaxation import Relaxation
from dolfinx_sos.result import Result
from dolfinx_sos.search import advice
from dolfinx_sos.search import thresholds as limit
from dolfinx_sos.search.plan import Plan
from dolfinx_sos.search.rung import State
from dolfinx_sos.search.settings import Settings
from dolfinx_sos.search.trial import Trial
from dolfinx_sos.search.verdict import judge, require_a_point, unrefined_points
from dolfinx_sos.status import Status

_ON_A_BOX = (
    "The whole space left a gap, so the bound holds only on a box that was chosen around the "
    "candidates. There may be lower points outside it. Give bounds to state the set yourself."
)
_CALLER = 3
"""The frames from `conclude` up to the user's call."""


def conclude(
    statement: Statement,
    state: State,
    first: Plan,
    bounds: Bounds | None,
    settings: Settings,
    options: Options | None,
    monitor: Monitor,
) -> Result:
    """Write the best point into the unknown, and judge it by DOLFINx's own assembly. Collective."""
    require_a_point(state)
    pool, proof, unknowns = state.pool, state.proof, statement.unknowns
    plan = proof.record.plan if isinstance(proof.record, Trial) else first
    box = None if pool.runaway else proof.box
    if bounds is None:
        bounds = math.inf if box is None else as_bounds(box, unknowns)
    relaxation = Relaxation(plan, pool.centre, pool.extent, settings.max_memory)
    result = Result(
        statement.shaped(unknowns.functions),
        math.nan,
        bounds=bounds,
        order=relaxation.order,
        relaxation=relaxation,
        _set=described(bounds, monitor.team),
        _chosen_box=box is not None,
    )
    if pool.runaway:
        statement.move_into(first.problem.feasible)
        note = advice.for_runaway(pool.landscape, parts_of(unknowns)[1])
        energy = statement.energy.assemble()
        return replace(result, energy=energy, status=Status.UNBOUNDED, _notes=(note,))

    somewhere = pool.extent * pool.landscape.layout.random(0).uniform(-1, 1, unknowns.size)
    statement.require_agreement(first.problem, somewhere)
    points = _final_points(state, settings, options, monitor)
    best = replace(points[0], value=statement.value(points[0].x))
    sizes = np.minimum(pool.extent, pool.landscape.descent.scale)
    verdict = judge(state, best, statement.violated(sizes) if settings.refine else None)
    certified = verdict.status is Status.CERTIFIED
    notes = statement.active_bounds(first.problem.feasible, best.x)
    notes += [_ON_A_BOX] * (box is not None)
    if len(points) == limit.MOST_MINIMIZERS:
        notes.append("The list of minimizers is capped, so it may be incomplete.")
    elif certified and not (proof.complete and not pool.scale.flat) and unknowns.size:
        notes.append("The list of minimizers may be incomplete: other points may be as low.")
    if certified and box is not None:
        message = f"The minimum is certified on a box only: {result._set}. {_ON_A_BOX}"
        warnings.warn(message, stacklevel=_CALLER)
    return replace(
        result,
        energy=best.value,
        lower_bound=float(proof.bound),
        gap=float(verdict.gap),
        certified=certified,
        status=verdict.status,
        minimizers=[statement.shaped(unknowns.new_functions(point.x)) for point in points],
        mean=None if proof.mean is None else statement.shaped(unknowns.new_functions(proof.mean)),
        _notes=tuple(filter(None, [*notes, verdict.reason])),
    )


def _final_points(
    state: State, settings: Settings, options: Options | None, monitor: Monitor
) -> list[Point]:
    """The points to report, best first, and all within the set of the bound."""
    landscape, box = state.pool.landscape, state.proof.box
    if not settings.refine:
        return unrefined_points(state)
    points, feasible = state.pool.minimizers, landscape.descent.feasible
    if box is not None:
        feasible = feasible.within(-box, box)
        points = [point for point in points if np.all(np.abs(point.x) <= box)]
    polished = points
    if monitor.team.rank == 0 and not monitor.late():
        polished = [snes.polish(landscape.descent, point, options) for point in points]
    final = []
    for before, after in zip(points, monitor.team.gather(polished)[0], strict=True):
        after = landscape.judged(replace(after, x=feasible.pulled_in(after.x)))
        # The polynomial, which the Newton steps saw, may be far noisier than the assembly.
        if after.value > before.value + limit.POLISH_SHARE * state.pool.tolerance(before.value):
            after = landscape.judged(replace(before, x=feasible.pulled_in(before.x)))
        final.append(after)
    return sorted(final, key=lambda point: point.value + point.rounding)
