"""The two ways to descend on a statement: by DOLFINx's assembly, or on its polynomial."""

import math
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache

import numpy as np

from dolfinx_sos.entry import entered
from dolfinx_sos.fem.assembled import AssembledEnergy
from dolfinx_sos.fem.parts import parts_of
from dolfinx_sos.fem.statement import Statement
from dolfinx_sos.local.curvature import NewtonSystem
from dolfinx_sos.local.descent import Descent, system_for
from dolfinx_sos.local.landscape import Landscape
from dolfinx_sos.local.layout import Layout
from dolfinx_sos.local.spread import Spread
from dolfinx_sos.local.survey import Survey, survey
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.pop.problem import FeasibleSet, Problem
from dolfinx_sos.pop.scales import constraint_scales, outermost_factor

Array = np.ndarray


def assembled_landscape(
    statement: Statement, feasible: FeasibleSet, x: Array, monitor: Monitor, cleanup: ExitStack
) -> tuple[Landscape, Survey]:
    """The landscape that all ranks share, and a look around a point. Collective.

    The unknowns' present values are where the energy is first linearized.
    """
    unknowns, feasible = statement.unknowns, statement.share_of(feasible)
    present, (parts, names) = [u.x.array.copy() for u in unknowns.functions], parts_of(unknowns)
    objective, system = _assembled(statement, feasible, parts, cleanup)
    layout = system.layout
    given = [layout.by_kind(s) for s in constraint_scales(feasible, layout.kinds, layout.team.sum)]
    with np.errstate(all="ignore"):
        if objective(x) == math.inf:
            x = entered(statement, objective, system, x, present)
            present = unknowns.arrays(x)
        linearized = objective.linearized(x, present)
        if layout.max(not all(np.isfinite(part).all() for part in linearized)):
            linearized = objective.derivatives(x)
        found = survey(
            objective, feasible, system, x, linearized, (given[0], given[1]), monitor.expired
        )
    far = found.scale * layout.max(outermost_factor(feasible, found.scale))
    descent = Descent(objective, feasible, system, found.scale, far, monitor.expired)
    # DOLFINx adds up the cells one by one, so its error grows like the root of their number.
    growth = max(1.0, math.sqrt(layout.count) / 8)
    return Landscape(descent, objective, lambda x: growth * abs(objective(x)), names=names), found


def polynomial_landscape(
    statement: Statement, problem: Problem, monitor: Monitor, cleanup: ExitStack
) -> Landscape:
    """The landscape that each rank holds, of the statement's expansion. Collective."""
    parts, names = parts_of(statement.unknowns)
    landscape = Landscape.of_polynomial(problem, monitor.team, monitor.late, parts)
    cleanup.enter_context(closing(landscape.descent.system))
    rough = landscape.descent

    @cache
    def careful() -> Landscape:
        """Its forms are compiled only if it is wanted."""
        feasible = statement.share_of(rough.feasible)
        objective, system = _assembled(statement, feasible, parts, cleanup)
        descent = Descent(objective, feasible, system, rough.scale, rough.far, monitor.expired)
        return Landscape(descent, objective, landscape.magnitude, names=names)

    return replace(landscape, energy=statement.value, names=names, careful=careful)


def _assembled(
    statement: Statement, feasible: FeasibleSet, parts: Array, cleanup: ExitStack
) -> tuple[AssembledEnergy, NewtonSystem]:
    unknowns, team = statement.unknowns, statement.unknowns.team
    layout = Layout(unknowns.kinds, parts, unknowns.mesh.topology.dim)
    if team.size > 1:
        layout = Spread(layout, *unknowns.ownership(), team)
    objective = AssembledEnergy(statement, layout.total)
    return objective, cleanup.enter_context(closing(system_for(objective, feasible, layout)))
