"""A relaxation to try, before anything of its size is built."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_sos.errors import MemoryLimitError
from dolfinx_sos.moments.candidates import Candidates
from dolfinx_sos.moments.cost import Cost, least_cost
from dolfinx_sos.pop.cliques import Cliques
from dolfinx_sos.pop.problem import Problem
from dolfinx_sos.pop.running_sums import RunningSums, with_running_sums


@dataclass(frozen=True)
class Plan:
    """A problem, its cliques and the order of each."""

    problem: Problem
    cliques: Cliques
    orders: np.ndarray

    @classmethod
    def uniform(cls, problem: Problem, cliques: Cliques, order: int | None = None) -> "Plan":
        """The plan with one order throughout: by default, the lowest."""
        return cls(problem, cliques, np.full(len(cliques), order or problem.lowest_order))

    @cached_property
    def least_cost(self) -> Cost:
        """A lower bound on the cost of a solve."""
        zero, one = np.zeros(self.problem.size), np.ones(self.problem.size)
        return least_cost(
            with_running_sums(self.problem, self.cliques, zero, one).cliques, self.orders
        )

    def lifted(self, candidates: Candidates) -> RunningSums:
        """The problem with local constraints only, centred at the best point."""
        lower, upper = self.problem.feasible.hull
        centre = np.clip(candidates.centre, lower, upper)
        scale = np.minimum(candidates.extent, (upper - lower) / 2)
        return with_running_sums(self.problem, self.cliques, centre, scale)

    def require_room(self, limit: float, needed: float | None = None) -> None:
        """Refuse a relaxation that needs too many bytes: by default, those of `least_cost`."""
        memory = self.least_cost.memory if needed is None else needed
        if memory <= limit:
            return
        remedies = ["a coarser mesh (then local_minimize with start= on the fine one)"]
        if self.orders.max() > self.problem.lowest_order:
            remedies.insert(0, f"order={self.problem.lowest_order}")
        if self.cliques.sizes.max() > self.problem.element_cliques().sizes.max():
            remedies.insert(0, 'cliques="element"')
        cause = (
            f"It has {len(self.cliques)} cliques of up to {self.cliques.sizes.max()} variables at "
            f"order {self.orders.max()}. Try {', '.join(remedies)}, or raise max_memory."
        )
        raise MemoryLimitError(memory, limit, cause, at_least=needed is None)
