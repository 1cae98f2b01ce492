"""The search on a bare polynomial problem, with no form behind it."""

import numpy as np

from dolfinx_sos import arguments
from dolfinx_sos.local.landscape import Landscape
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.parallel import Team
from dolfinx_sos.search.explorer import Explorer
from dolfinx_sos.search.hierarchy import Hierarchy
from dolfinx_sos.search.loop import climb
from dolfinx_sos.search.plan import Plan
from dolfinx_sos.search.pool import Pool
from dolfinx_sos.search.rung import State
from dolfinx_sos.search.settings import Settings


def empty_pool(problem):
    return Pool(Landscape.of_polynomial(problem, Team()), 1e-6)


def search(problem, order=None):
    monitor = Monitor(Team())
    explorer, solvers = Explorer(monitor), arguments.solvers("native", None, True, monitor)
    plan = Plan.uniform(problem, problem.element_cliques(), order)
    state = State(explorer.begin(empty_pool(problem), np.zeros(problem.size)))
    return climb(state, [Hierarchy(plan, solvers, Settings(order), monitor)], explorer, bool)
