"""The search for the global minimum: which relaxations to try, and when to stop."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_sos.errors import InfeasibleError, MemoryLimitError, SOSError, format_bytes
from dolfinx_sos.moments.attempt import Attempt, Plan
from dolfinx_sos.moments.candidates import Candidates
from dolfinx_sos.moments.cost import least_cost
from dolfinx_sos.moments.settings import Settings
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.pop.cliques import Cliques
from dolfinx_sos.pop.problem import Problem
from dolfinx_sos.sdp.threads import blas_threads
from dolfinx_sos.sdp.interior_point import P

Array = np.ndarray

MODEST_SECONDS = 60.0
"""The longest solve, by the estimate, that the search starts unasked."""
_EXTRA_ORDERS = 4
_ENLARGEMENTS = 4
_EXTERNAL_SLOWDOWN = 200.0


@dataclass(frozen=True)
class Outcome:
    """What a search found.

    Attributes:
        plan: The relaxation that gave the bound.
        box: The half-widths of the box that we chose, if we did.
        status: "solved", "stalled", "time_limit", "iteration_limit" or "unbounded".
        advice: Why the search stopped short of a certificate, and what to try.
    """

    candidates: Candidates
    plan: Plan
    bound: float
    status: str
    box: Array | None = None
    mean: Array | None = None
    extracted: tuple[Array, ...] = ()
    advice: str = ""


def search(
    problem: Problem, cliques: Cliques, given: Array, settings: Settings, monitor: Monitor
) -> Outcome:
    """Minimize a problem globally, with `given` as one more candidate. Collective."""
    plan = Plan.uniform(problem, cliques, settings.order)
    plan.require_room(least_cost(cliques, plan.orders).memory, settings.max_memory, at_least=True)
    with blas_threads(1):
        return _Search(plan, settings, monitor).run(given)


class _Search:
    def __init__(self, plan: Plan, settings: Settings, monitor: Monitor) -> None:
        self._first, self._settings, self._monitor = plan, settings, monitor
        with monitor.stage("candidates"):
            self._candidates = Candidates(plan.problem, monitor, settings.tol)
        self._box: Array | None = None
        self._best = Outcome(self._candidates, plan, -math.inf, "time_limit")
        self._advice = ""

    def run(self, given: Array) -> Outcome:
        candidates = self._candidates
        candidates.explore(given)
        if not len(given):
            return Outcome(
                candidates, self._first, candidates.points[0].value, "solved", mean=given
            )
        if not candidates.runaway and not self._monitor.expired():
            attempt = Attempt(self._first, candidates, self._settings, self._monitor)
            candidates.scatter(attempt.cost.seconds / 10)
            following: Attempt | None = attempt
            gaps = []
            while following is not None and not candidates.runaway:
                attempt = following
                self._run(attempt)
                gaps.append(attempt.gap)
                following = self._next(attempt, gaps)
        if candidates.runaway:
            return Outcome(candidates, self._first, -math.inf, "unbounded")
        if candidates.best is None:
            raise SOSError(
                "No point was found that meets the constraints, so the problem looks infeasible, "
                "though that is not proven. Check them, give bounds, or allow more time or order."
            )
        return replace(self._best, advice=self._advice)

    def _run(self, attempt: Attempt) -> None:
        """Run an attempt, and keep it unless an earlier bound that still applies is better."""
        if self._candidates.best is None and attempt.proves_infeasible() and self._box is None:
            raise InfeasibleError(
                "The problem is infeasible: the relaxation proves that no function meets all the "
                "bounds and constraints. Loosen or remove one of them."
            )
        attempt.run()
        kept = self._best
        if attempt.bound >= kept.bound or self._touches(kept.box):
            found = (attempt.mean, tuple(attempt.extracted))
            self._best = Outcome(
                self._candidates, attempt.plan, attempt.bound, attempt.status, self._box, *found
            )
        elif attempt.status == "time_limit":
            self._best = replace(kept, status="time_limit")

    def _touches(self, box: Array | None) -> bool:
        """Whether a minimizer lies near the edge of our box, or beyond it."""
        return box is not None and any(
            np.any(np.abs(p.x) > 0.9 * box) for p in self._candidates.minimizers
        )

    def _next(self, last: Attempt, gaps: list[float]) -> Attempt | None:
        """The next relaxation to try, if any."""
        candidates, settings = self._candidates, self._settings
        outgrown = self._touches(self._box)
        if outgrown and self._best.box is not None:
            self._best = replace(self._best, bound=-math.inf, box=None, plan=self._first)
        if (last.certified and not outgrown) or last.status == "time_limit":
            return None
        if (
            len(gaps) == 1
            and last.bound == -math.inf
            and not self._first.problem.feasible.is_bounded
        ):
            candidates.probe()
        if candidates.runaway:
            return None
        if outgrown and len(gaps) > _ENLARGEMENTS + 2 * _EXTRA_ORDERS:
            candidates.runaway = True
            return None
        if (
            settings.automatic_box
            and (self._box is None or outgrown)
            and candidates.best is not None
        ):
            self._box = 2 * candidates.extent
            feasible = replace(self._first.problem.feasible, lower=-self._box, upper=self._box)
            try:
                plan = replace(last.plan, problem=replace(last.plan.problem, feasible=feasible))
                return Attempt(plan, candidates, settings, self._monitor)
            except MemoryLimitError as error:
                self._advice = f"A box was not tried. {error}"
                return None
        return self._strengthen(last, gaps)

    def _strengthen(self, last: Attempt, gaps: list[float]) -> Attempt | None:
        """The cheapest stronger relaxation, if the cost is modest. Otherwise, advice."""
        plan, settings = last.plan, self._settings
        top = int(plan.orders.max())
        if plan.problem.feasible.is_cone:
            self._advice = "Without bounds on both sides a higher order cannot help. Give some."
            return None
        if last.status == "iteration_limit":
            self._advice = 'Try a larger "max_iterations" in solver_options.'
            return None
        if last.status == "stalled":
            self._advice = (
                "The solver ran out of accuracy before the relaxation's optimum. Try "
                'solver_options={"precision": "extended"} with the native solver, or a larger tol.'
            )
            return None
        uniform = plan.orders.min() == top
        raised = replace(plan, orders=np.full(len(plan.cliques), top + uniform))
        stronger = [raised]
        doubtful = plan.cliques.overlaps @ ~last.flat + ~last.flat > 0
        if uniform and 0 < doubtful.mean() < 0.6 and settings.order is None and P("LOCAL", 1):
            stronger.insert(0, replace(plan, orders=plan.orders + doubtful))
        merged = plan.cliques.chordal() if len(plan.cliques) <= 5000 else plan.cliques
        if merged is not plan.cliques and settings.order is None and P("MERGE", 1):
            stronger.append(Plan.uniform(plan.problem, merged, top))
        following = min(stronger, key=lambda p: least_cost(p.cliques, p.orders).seconds)

        growth = least_cost(raised.cliques, raised.orders), least_cost(plan.cliques, plan.orders)
        memory = last.cost.memory * growth[0].memory / growth[1].memory
        seconds = least_cost(following.cliques, following.orders).seconds
        slowdown = 1.0 if settings.solver == "native" else _EXTERNAL_SLOWDOWN
        if settings.order is not None:
            reason = "The order was fixed."
        elif raised.orders[0] > plan.problem.lowest_order + _EXTRA_ORDERS:
            reason = f"The search goes no higher than order {top}."
        elif len(gaps) > 3 and 0.9 * gaps[-4] < gaps[-1] < math.inf:
            reason = "Stronger relaxations stopped closing the gap."
        else:
            reason = "A higher order would cost too much to try unasked."
            try:
                if slowdown * seconds <= MODEST_SECONDS:
                    attempt = Attempt(following, self._candidates, settings, self._monitor)
                    if slowdown * attempt.cost.seconds <= MODEST_SECONDS:
                        return attempt
            except MemoryLimitError:
                reason = "A higher order would not fit in max_memory."
        seconds = max(
            growth[0].seconds,
            (last.cost.seconds - 0.05) * (growth[0].memory / growth[1].memory) ** 1.25,
        )
        also = "" if plan.cliques.has_running_intersection() else ', cliques="chordal"'
        self._advice = (
            f"{reason} Try order={raised.orders[0]} (roughly {_duration(slowdown * seconds)} and "
            f"{format_bytes(memory)}), tighter bounds{also} or a coarser mesh."
        )
        return None


def _duration(seconds: float) -> str:
    for unit, length in (("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(1.0, seconds):.0f} s"
