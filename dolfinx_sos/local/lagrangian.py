"""An objective together with its constraints, in the form that Newton's method needs."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from dolfinx_sos.pop.polynomial import hessian_pattern
from dolfinx_sos.pop.problem import FeasibleSet

Array = np.ndarray


class Objective(Protocol):
    """A twice differentiable function. `Polynomial` is one."""

    @property
    def pattern(self) -> tuple[Array, Array]:
        """The rows and columns of the Hessian's entries. Repeats add up."""

    def __call__(self, x: Array) -> float:
        """The value."""

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian's entries."""


class Constraints:
    """A set's polynomial constraints as lower ≤ c(x) ≤ upper, with each c of size one at `scale`.

    The rows of c are the inequalities, then the equalities, then the totals.
    """

    def __init__(self, feasible: FeasibleSet, scale: Array) -> None:
        self._size = len(scale)
        self._local = [*feasible.inequalities, *feasible.equalities]
        self._totals = [total.polynomial for total in feasible.totals]
        sizes = [abs(batch)(scale) for batch in self._local]
        sizes.append(np.array([total.magnitude(scale) for total in self._totals]))
        self._weights = 1 / np.concatenate(sizes)
        self.count = len(self._weights)
        self.local_count = self.count - len(self._totals)
        self.lower, self.upper = np.zeros(self.count), np.zeros(self.count)
        self.upper[: sum(map(len, feasible.inequalities))] = np.inf
        self.lower[self.local_count :] = [total.lower for total in feasible.totals]
        self.upper[self.local_count :] = [total.upper for total in feasible.totals]
        self.lower *= self._weights
        self.upper *= self._weights
        self.pattern = hessian_pattern(feasible.batches)

    def __call__(self, x: Array) -> Array:
        """c(x)."""
        values = [batch(x) for batch in self._local] + [[total(x) for total in self._totals]]
        return self._weights * np.concatenate(values)

    def excess(self, values: Array) -> Array:
        """How far values of c lie outside their limits, with sign."""
        return values - np.clip(values, self.lower, self.upper)

    def violation(self, x: Array) -> float:
        """The largest excess at a point."""
        return float(np.abs(self.excess(self(x))).max(initial=0.0))

    def derivatives(
        self, x: Array, multipliers: Array, springs: Array
    ) -> tuple[Array, Array, Array]:
        """The gradient of Σ mᵢcᵢ, and Σ mᵢ∇²cᵢ + sᵢ∇cᵢ∇cᵢᵀ as entries plus dense rows squared."""
        multipliers, springs = multipliers * self._weights, springs * self._weights**2
        gradient, entries, dense, first = np.zeros(self._size), [np.zeros(0)], [], 0
        for batch in self._local:
            rows = slice(first, first := first + len(batch))
            slopes, hessians = batch.derivatives(x)
            pulls = multipliers[rows, None] * slopes
            gradient += np.bincount(batch.variables.ravel(), pulls.ravel(), self._size)
            hessians *= multipliers[rows, None, None]
            hessians += springs[rows, None, None] * slopes[:, :, None] * slopes[:, None, :]
            entries.append(hessians.ravel())
        for row, total in enumerate(self._totals, first):
            slope, hessian = total.derivatives(x)
            gradient += multipliers[row] * slope
            entries.append(multipliers[row] * hessian)
            dense.append(np.sqrt(springs[row]) * slope)
        return gradient, np.concatenate(entries), np.reshape(dense, (len(dense), self._size))

    def jacobian(self, x: Array) -> sp.csr_array:
        """The derivative of c."""
        parts = []
        for batch in self._local:
            starts = np.arange(0, batch.variables.size + 1, batch.basis.size)
            data = (batch.derivatives(x)[0].ravel(), batch.variables.ravel(), starts)
            parts.append(sp.csr_array(data, shape=(len(batch), self._size)))
        slopes = [total.derivatives(x)[0] for total in self._totals]
        parts.append(sp.csr_array(np.reshape(slopes, (len(slopes), self._size))))
        return sp.csr_array(sp.vstack(parts) * self._weights[:, None])


class AugmentedLagrangian:
    """f(x) + (penalty / 2) |excess(c(x) + multipliers / penalty)|², Rockafellar's form."""

    def __init__(self, objective: Objective, constraints: Constraints, penalty: Array) -> None:
        self._objective, self._constraints = objective, constraints
        self.penalty, self.multipliers = penalty, np.zeros(constraints.count)

    def forces(self, x: Array) -> Array:
        """The estimate of the multipliers at x."""
        shifted = self._constraints(x) + self.multipliers / self.penalty
        return self.penalty * self._constraints.excess(shifted)

    def __call__(self, x: Array) -> float:
        """The value."""
        if not self._constraints.count:
            return self._objective(x)
        return self._objective(x) + float(np.sum(self.forces(x) ** 2 / self.penalty)) / 2

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """The gradient, and the Hessian as entries plus dense rows squared."""
        gradient, entries = self._objective.derivatives(x)
        if not self._constraints.count:
            return gradient, entries, np.zeros((0, len(x)))
        forces = self.forces(x)
        taut = (forces != 0) | (self._constraints.lower == self._constraints.upper)
        pull, bend, dense = self._constraints.derivatives(x, forces, self.penalty * taut)
        return gradient + pull, np.concatenate([entries, bend]), dense
