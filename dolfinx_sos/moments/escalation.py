"""What to try when a relaxation leaves a gap, and what to tell the user when we do not."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dolfinx_sos.errors import format_bytes
from dolfinx_sos.moments.attempt import Attempt
from dolfinx_sos.moments.plan import Plan

CANCELLATION = (
    "The gap is at the level of rounding: the polynomial's terms are far larger than their sum. "
    "Try a coarser mesh, a softer penalty, an unknown without a large offset, or a larger tol."
)

_EXTRA_ORDERS = 4
_MOSTLY = 0.6
_MOST_CLIQUES_TO_MERGE = 5000


def stronger_plans(history: list[Attempt]) -> Iterator[Plan]:
    """Relaxations worth trying after these, the most promising first."""
    last, plan = history[-1], history[-1].plan
    top, lowest = int(plan.orders.max()), plan.problem.lowest_order
    gaps = [attempt.gap for attempt in history if attempt.plan.cliques is plan.cliques]
    spent = top >= lowest + _EXTRA_ORDERS or last.status != "solved"
    spent |= plan.problem.feasible.is_cone
    spent |= len(gaps) > 3 and 0.9 * gaps[-4] < gaps[-1] < np.inf
    # If raising the order has failed to halve the gap, the cliques are the likelier cause.
    futile = top > lowest and not gaps[-1] < gaps[-2] / 2
    # Running sums need running intersection far more than they need a higher order.
    futile |= bool(plan.problem.feasible.totals)
    small = len(plan.cliques) <= _MOST_CLIQUES_TO_MERGE
    if (spent or futile) and small and not plan.cliques.has_running_intersection():
        yield Plan.uniform(plan.problem, plan.cliques.chordal())
    if spent:
        return
    doubtful = plan.cliques.overlaps @ ~last.flat + ~last.flat > 0
    if plan.orders.min() == top and 0 < doubtful.mean() < _MOSTLY:
        yield replace(plan, orders=plan.orders + doubtful)
    yield _next_order(plan)


def _next_order(plan: Plan) -> Plan:
    return Plan.uniform(plan.problem, plan.cliques, int(plan.orders.min()) + 1)


def advice(last: Attempt, reason: str, slowdown: float, rounding: float) -> str:
    """What the user could try about a gap, and its cost for a solver so much slower than ours.

    `rounding` is what the objective's value cannot resolve.
    """
    plan = last.plan
    if last.status == "iteration_limit" and plan.problem.feasible.is_bounded:
        return 'Try a larger "max_iterations" in solver_options.'
    # The bound pays for rounding across its whole box, where the terms are larger still.
    if last.status == "stalled" and last.gap <= 1000 * rounding:
        return CANCELLATION
    if plan.problem.feasible.is_cone:
        return "Without bounds on both sides a higher order cannot help. Try giving some."
    if last.status != "solved":
        return (
            "The solver ran out of accuracy short of the relaxation's optimum. Try bounds, a "
            'larger tol, or the native solver with solver_options={"precision": "extended"}.'
        )
    raised = _next_order(plan)
    growth = raised.least_cost.memory / plan.least_cost.memory
    seconds = slowdown * max(raised.least_cost.seconds, (last.cost.seconds - 0.05) * growth**1.25)
    also = "" if plan.cliques.has_running_intersection() else ', cliques="chordal"'
    return (
        f"{reason} Try order={raised.orders[0]} (roughly {_duration(seconds)} and "
        f"{format_bytes(growth * last.cost.memory)}), tighter bounds{also} or a coarser mesh."
    )


def _duration(seconds: float) -> str:
    for unit, length in (("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(1.0, seconds):.0f} s"
