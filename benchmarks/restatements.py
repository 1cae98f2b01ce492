"""Ways to state a random problem that cannot change its minimizer.

Each takes a `Statement`, a random generator and the reach, which is a size that every local minimum
found lies well within. It returns another statement, or None if it does not apply.
"""

from dataclasses import dataclass, replace

import numpy as np
from random_problems import Limit, Problem

NUMBERINGS = 4


@dataclass(frozen=True)
class Statement:
    """A problem, and how it is put to the package. Sizes are in base units.

    Attributes:
        problem: The problem, with any inactive bound or constraint.
        no_limit: The number that stands for infinity in a constraint's data.
        field_units: The factor on each field. So are the other units on their quantities.
        numbering: Which order the mesh's nodes and cells are in.
        radius: That of a `Ball`, in the stated units. It takes the place of infinite bounds.
        stiffness: If not zero, one more field p has the energy `stiffness * (p - offset)**2 * dx`.
        penalty: If not zero, `penalty * (u - g)**2 * ds` takes the place of the condition u = g.
    """

    problem: Problem
    no_limit: float
    energy_unit: float = 1.0
    field_units: tuple[float, ...] = (1.0, 1.0)
    length_unit: float = 1.0
    constraint_unit: float = 1.0
    numbering: int = 0
    radius: float | None = None
    stiffness: float = 0.0
    offset: float = 0.0
    penalty: float = 0.0

    def added_energy(self, v, p):
        """The penalty and the extra field's energy, from differences so that nothing cancels."""
        miss, problem = v - self.problem.witness[:, None], self.problem
        added = self.penalty * np.sum(miss @ problem.boundary_mass * miss)
        if self.stiffness:
            added += self.stiffness * (p - self.offset) @ problem.mass @ (p - self.offset)
        return added

    @property
    def noise(self):
        """What any assembly may give for the added terms where they are zero.

        Interpolation at a quadrature point misses a constant by a few units of rounding.
        """
        problem = self.problem
        size = self.stiffness * self.offset**2 * problem.mass.sum()
        size += self.penalty * np.sum(problem.witness**2) * problem.boundary_mass.sum()
        return (4 * np.finfo(float).eps) ** 2 * size


def _huge(rng):
    """A factor of any size, on both sides of the 1e20 that many solvers read as infinity."""
    return 10 ** rng.choice([rng.uniform(0, 8), rng.uniform(8, 20), 20, rng.uniform(20, 30)])


def units(statement, rng, reach):
    energy, first, second, length, constraint = (10 ** rng.uniform(-12, 12, 5)).tolist()
    return replace(
        statement,
        energy_unit=energy,
        field_units=(first, second if rng.random() < 0.5 else first),
        length_unit=length,
        constraint_unit=constraint,
    )


def renumbered(statement, rng, reach):
    return replace(statement, numbering=int(rng.integers(1, NUMBERINGS)))


def stiff_field(statement, rng, reach):
    return replace(statement, stiffness=10 ** rng.uniform(3, 13), offset=float(rng.integers(2)))


def offset_field(statement, rng, reach):
    return replace(statement, stiffness=1.0, offset=rng.choice([-1, 1]) * 10 ** rng.uniform(2, 13))


def penalty(statement, rng, reach):
    """This relaxes the problem, so the oracle's points keep their energies and stay feasible."""
    if not statement.problem.fixed.any():
        return None
    return replace(statement, penalty=10 ** rng.uniform(6, 14))


def inactive_bound(statement, rng, reach):
    lower, upper = statement.problem.bounds or (-np.inf, np.inf)
    if np.isfinite([lower, upper]).all():
        return None
    size = reach * _huge(rng)
    low, high = [(-size, size), (-size, size), (-size, np.inf), (-np.inf, size)][rng.integers(4)]
    bounds = (lower if lower > -np.inf else low, upper if upper < np.inf else high)
    return replace(statement, problem=replace(statement.problem, bounds=bounds))


def inactive_ball(statement, rng, reach):
    """The radius is one number for all fields, so it must hold the largest in its own units."""
    problem = statement.problem
    if np.isfinite(problem.bounds or np.inf).any():
        return None
    largest = max(reach * max(statement.field_units[: problem.fields]), 2 * abs(statement.offset))
    return replace(statement, radius=float(3 * largest * _huge(rng)))


def inactive_constraint(statement, rng, reach):
    problem, integral, squared = statement.problem, rng.random() < 0.4, rng.random() < 0.4
    size = (problem.fields * reach**2 if squared else reach) * _huge(rng)
    size *= problem.mass.sum() if integral else 1.0
    side = {"upper": size} if squared or rng.random() < 0.5 else {"lower": -size}
    problem = replace(problem, limits=(*problem.limits, Limit(integral, squared, **side)))
    return replace(statement, problem=problem, no_limit=reach * _huge(rng))


# The ball comes last, because its radius depends on the units and on the extra field.
SINGLE = (
    units,
    renumbered,
    stiff_field,
    offset_field,
    penalty,
    inactive_bound,
    inactive_constraint,
    inactive_ball,
)
CALLS_PER_PROBLEM = len(SINGLE) + 2


def restate(problem, reach, turn, rng):
    """The name and the statement of one of the calls on a problem.

    The first turn leaves it as it is, and the next take one restatement each. The last turn, and
    any whose restatement does not apply, combine several.
    """
    statement = Statement(problem, no_limit=reach)
    if turn == 0:
        return "as_drawn", statement
    if turn <= len(SINGLE) and (single := SINGLE[turn - 1](statement, rng, reach)):
        return SINGLE[turn - 1].__name__, single
    for index in sorted(rng.choice(len(SINGLE), rng.integers(2, 5), replace=False)):
        statement = SINGLE[index](statement, rng, reach) or statement
    return "combination", statement
