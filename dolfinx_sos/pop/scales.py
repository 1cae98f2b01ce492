"""Sizes of variables, taken from the problem so that units do not matter."""

import numpy as np

from dolfinx_sos.pop.lagrangian import Objective
from dolfinx_sos.pop.problem import Problem

Array = np.ndarray


def largest_by_kind(values: Array, kinds: Array) -> Array:
    """For each variable, the largest of the |values| of its kind."""
    largest = np.zeros(kinds.max(initial=0) + 1)
    np.maximum.at(largest, kinds, np.abs(values))
    return largest[kinds]


def coefficient_scale(problem: Problem) -> Array:
    """For each variable, the size beyond which the highest power of its kind dominates.

    This is known before any minimizer, and errs on the large side.
    """
    feasible, kinds = problem.feasible, problem.kinds
    constraints = [list(feasible.inequalities), list(feasible.equalities)]
    sources = [(list(problem.objective.terms), 1)] + [(batches, 0) for batches in constraints]
    scale = np.zeros(problem.size)
    # A kind that has no size of its own takes one from its coupling to those that have.
    for coupled in (False, True):
        for kind in np.unique(kinds[scale == 0]):
            own = kinds == kind
            others = scale * ~own if coupled else np.zeros(problem.size)
            for batches, lowest in sources:
                sums = np.zeros(problem.degree + 1)
                for batch in batches:
                    powers = own[batch.variables] @ batch.basis.exponents.T.astype(float)
                    sizes = np.abs(batch.coefficients) * own[batch.variables].any(axis=1)[:, None]
                    sizes *= batch.basis.values((own + others)[batch.variables])
                    sums += np.bincount(powers.astype(int).ravel(), sizes.ravel(), len(sums))
                scale[own] = np.maximum(scale[own], _root_bound(sums[lowest:]))
    for total in feasible.totals:
        target = max((abs(b) for b in (total.lower, total.upper) if np.isfinite(b)), default=0.0)
        reached = total.polynomial.magnitude(np.ones(problem.size))
        if reached:
            scale[scale == 0] = (target / reached) ** (1 / max(1, total.polynomial.degree))
    lower, upper = feasible.hull
    limits = largest_by_kind(np.maximum(-lower, upper), kinds)
    walls = largest_by_kind(np.nan_to_num(np.abs([lower, upper]), posinf=0).max(axis=0), kinds)
    scale = np.where(scale > 0, scale, np.where(walls > 0, walls, 1.0))
    return np.maximum(np.minimum(scale, limits), largest_by_kind(np.clip(0, lower, upper), kinds))


def probed_scale(objective: Objective, x: Array, kinds: Array) -> Array:
    """For each variable, the size of its kind at x, or of a diagonal Newton step from there.

    This serves an objective whose coefficients are not known.
    """
    gradient, entries = objective.derivatives(x)
    rows, columns = objective.pattern
    diagonal = np.abs(np.bincount(rows, entries * (rows == columns), len(x)))
    steps = np.divide(gradient, diagonal, out=np.zeros(len(x)), where=diagonal > 0)
    sizes = largest_by_kind(x, kinds)
    sizes = np.maximum(sizes, np.where(sizes > 0, 1e-3, 1.0) * largest_by_kind(steps, kinds))
    return np.where(sizes > 0, sizes, 1.0)


def _root_bound(sizes: Array) -> float:
    """Where the last nonzero term of Σ sizes[k] tᵏ overtakes each other one; 0 if it is alone."""
    present = np.flatnonzero(sizes)
    if len(present) < 2:
        return 0.0
    top, rest = present[-1], present[:-1]
    return float(np.max((sizes[rest] / sizes[top]) ** (1 / (top - rest))))
