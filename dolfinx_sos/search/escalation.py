"""Which relaxation to try when one leaves a gap."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dolfinx_sos.moments.solver import Ending
from dolfinx_sos.search import thresholds as limit
from dolfinx_sos.search.plan import Plan
from dolfinx_sos.search.trial import Attempt


def stronger_plans(history: list[Attempt]) -> Iterator[Plan]:
    """Relaxations of the same set that are worth trying after these, the most promising first."""
    last, plan = history[-1], history[-1].plan
    top, lowest = int(plan.orders.max()), plan.problem.lowest_order
    if not plan.products:
        multiplied = replace(plan, products=True)
        added = len(multiplied.posed.feasible.inequalities) - len(plan.posed.feasible.inequalities)
        yield from [multiplied] * added
    gaps = [attempt.gap for attempt in history if attempt.plan.cliques is plan.cliques]
    spent = top >= lowest + limit.EXTRA_ORDERS or last.ending is not Ending.SOLVED or plan.is_cone
    if len(gaps) > limit.PROGRESS_SPAN:
        spent |= limit.PROGRESS * gaps[-1 - limit.PROGRESS_SPAN] < gaps[-1] < math.inf
    futile = top > lowest and len(gaps) > 1 and not gaps[-1] < limit.HALVED * gaps[-2]
    # Running sums need running intersection far more than they need a higher order.
    futile |= bool(plan.problem.feasible.totals)
    small = len(plan.cliques) <= limit.MOST_CLIQUES_TO_MERGE
    if (spent or futile) and small and not plan.cliques.has_running_intersection():
        yield plan.with_order(lowest, plan.cliques.chordal())
    if spent:
        return
    rough = ~np.broadcast_to(last.last.flat, len(plan.cliques))
    doubtful = plan.cliques.overlaps @ rough + rough > 0
    if plan.orders.min() == top and 0 < doubtful.mean() < limit.MOSTLY:
        yield replace(plan, orders=plan.orders + doubtful)
    yield next_order(plan)


def next_order(plan: Plan) -> Plan:
    """The plan with its lowest order raised by one, throughout."""
    return plan.with_order(int(plan.orders.min()) + 1)
