"""The search for the global minimum: which relaxations to try, and when to stop."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_sos.errors import InfeasibleError, MemoryLimitError, SOSError
from dolfinx_sos.moments.attempt import Attempt
from dolfinx_sos.moments.candidates import Candidates
from dolfinx_sos.moments.escalation import CANCELLATION, advice, stronger_plans
from dolfinx_sos.moments.plan import Plan
from dolfinx_sos.moments.settings import Settings
from dolfinx_sos.monitor import Monitor

Array = np.ndarray

_MODEST_SECONDS = 60.0
"""The longest solve, by the estimate, that the search starts unasked."""
_MOST_BOXES = 6
_EXTERNAL_SLOWDOWN = 200.0


@dataclass(frozen=True)
class Outcome:
    """What a search found.

    Attributes:
        plan: The relaxation that gave the bound.
        box: The half-widths of the box that we chose, if we did.
        status: "solved", "stalled", "time_limit", "iteration_limit" or "unbounded".
        advice: Why the search stopped short of a certificate, and what to try.
        anchor: A point, and the value there that the bound takes as exact.
    """

    candidates: Candidates
    plan: Plan
    bound: float
    status: str
    box: Array | None = None
    mean: Array | None = None
    extracted: tuple[Array, ...] = ()
    advice: str = ""
    anchor: tuple[Array, float] | None = None


def search(plan: Plan, given: Array, settings: Settings, monitor: Monitor) -> Outcome:
    """Minimize globally, from a first plan, with `given` as one more candidate. Collective."""
    plan.require_room(settings.max_memory)
    return _Search(plan, settings, monitor).run(given)


class _Search:
    def __init__(self, plan: Plan, settings: Settings, monitor: Monitor) -> None:
        self._first, self._settings, self._monitor = plan, settings, monitor
        with monitor.stage("candidates"):
            self._candidates = Candidates(plan.problem, monitor, settings.tol)
        self._history: list[Attempt] = []
        self._boxes: list[Array] = []
        self._slowdown = 1.0 if settings.solver == "native" else _EXTERNAL_SLOWDOWN
        self._advice = ""

    def run(self, given: Array) -> Outcome:
        candidates = self._candidates
        candidates.explore(given)
        if not len(given):
            return Outcome(candidates, self._first, 0.0, "solved", mean=given, anchor=(given, 0.0))
        attempt = (
            None if candidates.runaway or self._monitor.expired() else self._attempt(self._first)
        )
        if attempt is not None:
            candidates.scatter(attempt.cost.seconds / 10)
            if candidates.best is None and attempt.proves_infeasible():
                raise InfeasibleError(
                    "The problem is infeasible: the relaxation proves that no function meets all "
                    "the bounds and constraints. Loosen or remove one of them."
                )
            candidates.seek_feasible()
        while attempt is not None and not candidates.runaway:
            attempt.run()
            self._history.append(attempt)
            attempt = self._next(attempt)
        if candidates.runaway:
            return Outcome(candidates, self._first, -math.inf, "unbounded")
        if candidates.best is None:
            raise SOSError(
                "No point was found that meets the constraints, so the problem looks infeasible, "
                "though that is not proven. Check them, give bounds, or allow more time or order."
            )
        return self._outcome()

    def _attempt(self, plan: Plan) -> Attempt:
        return Attempt(plan, self._candidates, self._settings, self._monitor)

    def _box(self, attempt: Attempt) -> Array | None:
        """The half-widths of the box that we chose for an attempt, if we did."""
        problem = attempt.plan.problem
        return None if problem is self._first.problem else problem.feasible.upper

    def _outgrown(self, attempt: Attempt) -> bool:
        """Whether the best point lies beyond an attempt's box, or all as low near its edge.

        Some may always lie there: a line of minimizers leaves every box.
        """
        if (box := self._box(attempt)) is None:
            return False
        reaches = [np.max(np.abs(point.x) / box) for point in self._candidates.minimizers]
        return reaches[0] > 1 or min(reaches) > 0.9

    def _outcome(self) -> Outcome:
        """The best bound among those that still apply."""
        valid = [attempt for attempt in self._history if not self._outgrown(attempt)]
        if not valid:
            return Outcome(self._candidates, self._first, -math.inf, "time_limit")
        best = max(reversed(valid), key=lambda attempt: attempt.bound)
        status = "time_limit" if self._history[-1].status == "time_limit" else best.status
        found = (self._box(best), best.mean, tuple(best.extracted), self._advice, best.anchor)
        return Outcome(self._candidates, best.plan, best.bound, status, *found)

    def _next(self, last: Attempt) -> Attempt | None:
        """The next relaxation to try, if any."""
        candidates, settings = self._candidates, self._settings
        if last.certified and not self._outgrown(last):
            return None
        if (
            last is self._history[0]
            and last.bound == -math.inf
            and not last.plan.problem.feasible.is_bounded
        ):
            candidates.probe()
        candidates.runaway |= self._outgrown(last) and len(self._boxes) == _MOST_BOXES
        if candidates.runaway:
            return None
        if self._monitor.expired():
            last.status = "time_limit"
            return None
        if last.gap <= candidates.rounding and not self._outgrown(last):
            self._advice = CANCELLATION
            return None
        wants_box = settings.automatic_box and (not self._boxes or self._outgrown(last))
        reason = (
            "The order was fixed." if settings.order else "Stronger relaxations stopped helping."
        )
        try:
            if wants_box and candidates.best is not None:
                self._boxes.append(box := 2 * candidates.extent)
                feasible = replace(self._first.problem.feasible, lower=-box, upper=box)
                return self._attempt(
                    replace(last.plan, problem=replace(last.plan.problem, feasible=feasible))
                )
            fixed = settings.order or last.status == "iteration_limit"
            for plan in () if fixed else stronger_plans(self._history):
                reason = "A stronger relaxation would cost too much to try unasked."
                if self._slowdown * plan.least_cost.seconds <= _MODEST_SECONDS:
                    attempt = self._attempt(plan)
                    if self._slowdown * attempt.cost.seconds <= _MODEST_SECONDS:
                        return attempt
        except MemoryLimitError:
            reason = "A stronger relaxation would not fit in max_memory."
        self._advice = advice(last, reason, self._slowdown, candidates.rounding)
        return None
