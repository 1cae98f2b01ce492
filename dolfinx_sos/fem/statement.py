"""A user's call, checked and translated into free variables."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_sos.constraints import Ball, Constraint, Periodic
from dolfinx_sos.errors import SOSError
from dolfinx_sos.fem.bounds import limits
from dolfinx_sos.fem.energy import Energy, find_unknowns
from dolfinx_sos.fem.expansion import expand
from dolfinx_sos.fem.feasible import constrained
from dolfinx_sos.fem.unknowns import Unknowns
from dolfinx_sos.parallel import Team
from dolfinx_sos.pop.cliques import Cliques
from dolfinx_sos.pop.problem import FeasibleSet, Problem

Array = np.ndarray


def _listed(items: Any) -> list[Any]:
    if items is None:
        return []
    return list(items) if hasattr(items, "__iter__") else [items]


class Statement:
    """An energy, its unknowns and the set that they range over. Methods are collective.

    Attributes:
        feasible: The set, without any `Ball`: that needs cliques.
        radius: The radius of the `Ball`, or infinity.
    """

    def __init__(
        self, form: Any, u: Any, bcs: Any, bounds: Any, constraints: Any, team: Team
    ) -> None:
        functions, constraints = find_unknowns(form, u), _listed(constraints)
        self._several = isinstance(u, list | tuple)
        self.energy = Energy(form, functions, team)
        for constraint in constraints:
            if not isinstance(constraint, Constraint | Periodic):
                raise SOSError(
                    f"constraints holds a {type(constraint).__name__}. Use Constraint or Periodic."
                )
        axes = sorted({axis for c in constraints if isinstance(c, Periodic) for axis in c.axes})
        unknowns = Unknowns.build(functions, _listed(bcs), team, axes)
        lower, upper = limits(bounds, unknowns)
        self.unknowns = unknowns.fixing(lower == upper, lower)
        box = FeasibleSet(lower[lower < upper], upper[lower < upper])
        self.feasible = constrained(
            box, [c for c in constraints if isinstance(c, Constraint)], self.unknowns
        )
        self.radius = bounds.radius if isinstance(bounds, Ball) else math.inf

    def shaped(self, functions: Any) -> Any:
        """One Function, or a list if the user gave one."""
        return list(functions) if self._several else functions[0]

    @contextmanager
    def restoring(self, *, always: bool = False) -> Iterator[None]:
        """A block after which the unknowns are as they were: always, or if it fails."""
        saved = [u.x.array.copy() for u in self.unknowns.functions]
        try:
            yield
        except BaseException:
            always = True
            raise
        finally:
            if always:
                for u, values in zip(self.unknowns.functions, saved, strict=True):
                    u.x.array[:] = values

    def value(self, xi: Array) -> float:
        """Write the free variables into the unknowns, and assemble the energy."""
        self.unknowns.write(xi)
        return self.energy.assemble()

    def expand(self, kind: str, memory: float) -> tuple[Problem, Cliques]:
        """The polynomial problem and its cliques. DOFs that occur nowhere keep their values."""
        objective = expand(self.energy, self.unknowns, memory)
        problem = Problem(objective, self.feasible, self.unknowns.kinds)
        present = np.clip(self.unknowns.read(), self.feasible.lower, self.feasible.upper)
        self.unknowns = self.unknowns.fixing(~problem.involved, present)
        problem = problem.on_involved()
        self.feasible = problem.feasible
        cliques = problem.element_cliques()
        problem = replace(problem, objective=cliques.collect(problem.objective))
        if problem.size and kind != "element":
            cliques = cliques.chordal() if kind == "chordal" else cliques.dense()
        if self.radius < math.inf:
            problem = replace(problem, feasible=problem.feasible.with_balls(cliques, self.radius))
        return problem, cliques

    def feasible_with_ball(self) -> FeasibleSet:
        """The set, with any `Ball` on the element cliques."""
        if self.radius == math.inf or not self.unknowns.size:
            return self.feasible
        problem = Problem(expand(self.energy, self.unknowns), self.feasible, self.unknowns.kinds)
        return self.feasible.with_balls(problem.element_cliques(), self.radius)

    def active_bounds(self, feasible: FeasibleSet, xi: Array) -> list[str]:
        """A remark, if the user's bounds are active at a point."""
        near = 1e-7 * np.abs(xi)
        count = np.sum((xi - feasible.lower <= near) | (feasible.upper - xi <= near))
        balls = feasible.inequalities[len(self.feasible.inequalities) :]
        on_balls = sum(np.sum(ball(xi) <= 1e-6 * self.radius**2) for ball in balls)
        where = f"in {on_balls} cliques" if on_balls else f"at {count} of {len(xi)} free DOFs"
        return [f"The bounds are active {where}. Wider ones may give a lower energy."] * bool(
            count or on_balls
        )

    def require_agreement(self, problem: Problem, xi: Array) -> None:
        """Guard the certificate: compare the polynomial with DOLFINx's assembly at a point."""
        with self.restoring(always=True):
            assembled = self.value(xi)
        expanded = problem.objective(xi)
        if not abs(assembled - expanded) <= 1e-7 * (
            problem.objective.magnitude(xi) + abs(assembled)
        ):
            raise SOSError(
                f"DOLFINx assembles {assembled:.12g} where the expanded polynomial gives "
                f"{expanded:.12g}, so no certificate can be trusted. Look for NaN data or terms "
                "that cancel to rounding level; otherwise please report this form as a bug."
            )
