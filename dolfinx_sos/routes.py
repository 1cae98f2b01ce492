"""The two routes from a statement to the end of a search: the ladder, and the paper's method."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_sos import arguments
from dolfinx_sos.errors import MemoryLimitError, OrderLimitError, SOSError
from dolfinx_sos.fem import sizing
from dolfinx_sos.fem.integrands import densities_of
from dolfinx_sos.fem.parts import held_sizes
from dolfinx_sos.fem.screening import written_degree
from dolfinx_sos.fem.statement import Statement
from dolfinx_sos.fem.underestimates import Underestimates
from dolfinx_sos.landscapes import assembled_landscape, polynomial_landscape
from dolfinx_sos.moments.cost import Cost, least_cost
from dolfinx_sos.moments.solver import Solver
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.pointwise.density import Density
from dolfinx_sos.pointwise.terms import MAX_DEGREE
from dolfinx_sos.search import advice
from dolfinx_sos.search import thresholds as limit
from dolfinx_sos.search.coarse import Floor, OutOfReach, Tilted
from dolfinx_sos.search.explorer import Explorer
from dolfinx_sos.search.hierarchy import Hierarchy
from dolfinx_sos.search.loop import climb
from dolfinx_sos.search.plan import Plan
from dolfinx_sos.search.pool import Pool
from dolfinx_sos.search.rung import Halt, Proof, Rung, State
from dolfinx_sos.search.settings import Settings
from dolfinx_sos.search.tangent import Tangent
from dolfinx_sos.status import Status

Array = np.ndarray


@dataclass(frozen=True)
class Arrival:
    """The end of a search.

    Attributes:
        statement: That in whose variables the state is.
        order: The lowest order of a relaxation, or the user's.
        plan: The first relaxation, if the energy was expanded.
    """

    statement: Statement
    state: State
    order: int
    plan: Plan | None = None


def first_plan(statement: Statement, order: int | None, cliques: str, memory: float) -> Plan:
    """Expand a whole statement. Collective."""
    problem, chosen = statement.expand(cliques, memory)
    arguments.require_order(order, problem, chosen)
    return Plan.uniform(problem, chosen, order)


@dataclass(frozen=True)
class Routes:
    """Methods are collective, and leave any values in the unknowns.

    Attributes:
        cleanup: Frees the factorizations when the call ends.
    """

    settings: Settings
    solvers: Sequence[Solver]
    monitor: Monitor
    cleanup: ExitStack

    def paper(self, statement: Statement, cliques: str) -> Arrival:
        """The hierarchy alone. Raises if its first relaxation is too large."""
        settings = self.settings
        with self.monitor.stage("expansion"):
            plan = first_plan(statement, settings.order, cliques, settings.max_memory)
            plan.require_room(settings.max_memory)
        pool = self._explored(statement, plan, [])
        held = held_sizes(statement.unknowns)
        state = self._climb(
            State(pool), [Hierarchy(plan, self.solvers, settings, self.monitor, held)]
        )
        return Arrival(statement, state, int(plan.orders.max(initial=1)), plan)

    def ladder(self, statement: Statement) -> Arrival:
        """From the cheapest proof to the dearest that can be afforded."""
        with self.monitor.stage("expansion"):
            densities = self._densities(statement)
        if densities is None:
            return self.paper(statement.whole(), "element")
        tiny = sizing.expansion_size(statement) <= limit.TINY_EXPANSION
        if (
            tiny
            or statement.radius < math.inf
            or not self.monitor.team.max(statement.unknowns.size)
        ):
            try:
                whole = statement.whole()
                return self._expanded(whole, self._plan(whole, math.inf), densities, [], ())
            except OrderLimitError:
                pass
        return self._assembled(statement, densities)

    def _densities(self, statement: Statement) -> list[Density] | None:
        """None if they are too large to multiply out. The expansion reports other faults."""
        if written_degree(statement.energy.form, statement.unknowns.functions) > MAX_DEGREE:
            return None
        statement.energy.compiled  # noqa: B018 - It is collective, and tracing is not.
        try:
            densities = list(densities_of(statement.energy, statement.unknowns.functions))
        except SOSError:
            densities = None
        return None if self.monitor.team.max(densities is None) else densities

    def _plan(self, statement: Statement, memory: float) -> Plan:
        with self.monitor.stage("expansion"):
            return first_plan(statement, None, "element", memory)

    def _assembled(self, statement: Statement, densities: list[Density]) -> Arrival:
        """The rungs that need no cell polynomials, and then the hierarchy if it is within reach."""
        monitor, order = self.monitor, sizing.lowest_order(statement, densities)
        with monitor.stage("expansion"):
            statement.keep_only(
                statement.unknowns.anywhere(sizing.involved_variables(statement, densities))
            )
        share = statement.share_of(statement.feasible)
        minorants = Underestimates(statement, share, densities, summed=False)
        floor, given = (
            Floor(minorants, monitor),
            [u.x.array.copy() for u in statement.unknowns.functions],
        )
        proofs = (floor.proof(),) if monitor.remaining < math.inf else ()
        with monitor.stage("candidates"):
            x = np.clip(statement.unknowns.read(), share.lower, share.upper)
            landscape, found = assembled_landscape(
                statement, statement.feasible, x, monitor, self.cleanup
            )
        pool = Explorer(monitor).begin_thriftily(Pool(landscape, self.settings.tol), x, found)
        rungs: list[Rung] = [Tangent(minorants, monitor), floor]
        state = self._climb(State(pool, proofs), rungs)
        if state.settled or monitor.expired():
            return Arrival(statement, state, order)

        halt = self._hierarchy_halt(statement, densities, order)
        if halt is None:
            points = [statement.unknowns.arrays(point.x) for point in state.pool.points]
            statement.unknowns.assign(given)
            try:
                whole = statement.again()
                plan = self._plan(whole, self.settings.max_memory)
            except (MemoryLimitError, OrderLimitError) as error:
                halt = Halt(Status.GAP, str(error))
            else:
                landscape.descent.system.close()
                starts = [whole.unknowns.read_arrays(arrays) for arrays in points]
                kept = tuple(replace(p, starts=(), mean=None) for p in state.proofs)
                return self._expanded(whole, plan, densities, starts, kept)
        rungs += [OutOfReach(halt), Tilted(minorants, monitor)]
        return Arrival(statement, self._climb(replace(state, halt=None), rungs), order)

    def _hierarchy_halt(
        self, statement: Statement, densities: list[Density], order: int
    ) -> Halt | None:
        """Why even expanding the energy would be wasted, if so."""
        sizes, team = sizing.clique_sizes(statement, densities), self.monitor.team
        own = least_cost(sizes, np.full(len(sizes), order))
        cost = self.solvers[0].cost(Cost(team.sum(own.memory), team.sum(own.seconds)))
        return advice.unaffordable(
            cost, order, self.settings.max_memory, self.monitor.remaining, least=True
        )

    def _expanded(
        self,
        statement: Statement,
        plan: Plan,
        densities: list[Density],
        starts: list[Array],
        proofs: tuple[Proof, ...],
    ) -> Arrival:
        """All rungs, with descents on the polynomial."""
        monitor, pool = self.monitor, self._explored(statement, plan, starts)
        minorants = Underestimates(statement, plan.problem.feasible, densities, summed=True)
        floor, tilted = Floor(minorants, monitor), Tilted(minorants, monitor)
        if not proofs and monitor.remaining < math.inf:
            proofs = (floor.proof(),)
        held, settings = held_sizes(statement.unknowns), replace(self.settings, insist=False)
        hierarchy = Hierarchy(plan, self.solvers, settings, monitor, held, tilted.confinement)
        rungs: list[Rung] = [Tangent(minorants, monitor), floor, hierarchy, tilted]
        state = self._climb(State(pool, proofs), rungs)
        return Arrival(statement, state, int(plan.orders.max(initial=1)), plan)

    def _explored(self, statement: Statement, plan: Plan, starts: list[Array]) -> Pool:
        with self.monitor.stage("candidates"):
            given = statement.unknowns.read()
            landscape = polynomial_landscape(statement, plan.problem, self.monitor, self.cleanup)
        return Explorer(self.monitor).begin(Pool(landscape, self.settings.tol), given, starts)

    def _climb(self, state: State, rungs: Sequence[Rung]) -> State:
        return climb(state, rungs, Explorer(self.monitor), self.monitor.expired)
