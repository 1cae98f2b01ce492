"""Quadratics at points, summed into one in the DOFs, with a bound on all rounding."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dolfinx_sos.pointwise.density import Argument, Density
from dolfinx_sos.pointwise.enclosure import OUTWARD, UNIT, Enclosure
from dolfinx_sos.pointwise.terms import Terms, of_degree
from dolfinx_sos.pop.rounding import ROUNDING

Array = np.ndarray

_HELD_ENTRIES = 1_500_000
"""Matrix entries that wait to be merged: few enough for memory, and enough to merge rarely."""


class Rows:
    """An argument's rows of B, of shape (E or 1, Q or 1, n), and the DOFs that they multiply."""

    def __init__(self, density: Density, argument: Argument) -> None:
        self.key = argument.columns.tobytes()
        self.dofs = np.asfortranarray(density.dofs[:, argument.columns])
        self.values, self.sizes = argument.rows(), argument.rows(absolute=True)

    def at(self, dofs: Array) -> Enclosure:
        """The argument's values."""
        local = dofs.take(self.dofs.T).T
        error = ROUNDING + (local.shape[1] + 1) * UNIT
        return Enclosure(_applied(self.values, local), _applied(self.sizes, error * np.abs(local)))

    @cached_property
    def spread(self) -> Array:
        """Rows s with (Σ sizes |v|)² ≤ Σ s v², by the Cauchy-Schwarz inequality."""
        return self.sizes * self.sizes.sum(axis=2, keepdims=True)


def _applied(rows: Array, local: Array) -> Array:
    """Shape (E, Q or 1), from values of shape (E, n)."""
    if len(rows) == 1:
        return (rows[0] @ local.T).T
    return np.einsum("eqn,en->eq", rows, local, order="F")


def _tested(rows: Array, values: Array) -> Array:
    """Shape (E, n): the transpose of `_applied`."""
    if rows.shape[1] == 1:
        return np.multiply(rows[:, 0], values.sum(axis=1, keepdims=True), order="F")
    if len(rows) == 1:
        return (rows[0].T @ values.T).T
    return np.einsum("eqn,eq->en", rows, values, order="F")


def _paired(a: Array, b: Array, values: Array) -> Array:
    """Shape (n, m, E): the sums over the points of values · a ⊗ b."""
    if a.shape[1] == 1:
        return a[:, 0].T[:, None] * _tested(b, values).T
    if b.shape[1] == 1:
        return _tested(a, values).T[:, None] * b[:, 0].T
    if len(a) == len(b) == 1:
        return (a[0].T[:, None] * b[0].T) @ values.T
    left = np.multiply(a, values[..., None], order="C").swapaxes(1, 2)
    return (left @ np.ascontiguousarray(b)).transpose(1, 2, 0)


class Accumulator:
    """The sum of weight · quadratic(B v) over the points of many densities."""

    def __init__(self, size: int) -> None:
        self._constants: list[float] = []
        self._allowance = self.magnitude = 0.0
        self._slope, self._slope_error, self._curvature_error, self._visits = np.zeros((4, size))
        self._half = scipy.sparse.csr_matrix((size, size))
        self._held: list[tuple[Array, Array, Array]] = []

    def add(self, terms: Terms, weights: Array, rows: dict[int, Rows]) -> None:
        """Add the quadratics of one density. The weights have shape (E, Q)."""
        sizes = np.abs(weights)
        total, total_size = weights.sum(axis=1, keepdims=True), sizes.sum(axis=1, keepdims=True)
        # The weights are data. The other roundings are those of the products and sums below.
        error = ROUNDING + (weights.shape[1] + len(terms) + 4) * UNIT

        def weighted(term: Enclosure, monomial: tuple[int, ...]) -> tuple[Array, Array]:
            shapes = [np.shape(term.value), np.shape(term.radius)]
            shapes += [rows[i].values.shape[:2] for i in monomial]
            uniform = all(shape[1:] in ((), (1,)) for shape in shapes)
            weight, size = (total, total_size) if uniform else (weights, sizes)
            doubt = term.radius + (error + len(monomial) * ROUNDING) * abs(term.value)
            return weight * term.value, size * doubt

        if () in terms:
            value, doubt = weighted(terms[()], ())
            magnitude = float(np.abs(value).sum())
            # NumPy adds a contiguous array pairwise.
            self._constants.append(float(value.ravel("K").sum()))
            self._allowance += float(doubt.sum()) + ROUNDING * magnitude
            self.magnitude += magnitude
        for (i,), term in of_degree(terms, 1, 1).items():
            value, doubt = weighted(term, (i,))
            self._scatter(self._slope, rows[i], _tested(rows[i].values, value))
            self._scatter(self._slope_error, rows[i], _tested(rows[i].sizes, doubt))
            self._scatter(self._visits, rows[i], 1.0)
        self._add_form({m: weighted(term, m) for m, term in of_degree(terms, 2).items()}, rows)

    def _add_form(self, form: dict[Any, tuple[Array, Array]], rows: dict[int, Rows]) -> None:
        blocks: dict[tuple[bytes, bytes], list[Any]] = {}
        charges: dict[int, list[Array]] = {}
        for (i, j), (value, doubt) in form.items():
            block = _paired(rows[i].values, rows[j].values, value)
            if (key := (rows[i].key, rows[j].key)) in blocks:
                blocks[key][2] = blocks[key][2] + block
            else:
                blocks[key] = [rows[i], rows[j], block]
            if i == j:
                charges.setdefault(i, []).append(2 * doubt)
                continue
            # 2|xy| ≤ t x² + y² / t, with a ratio t that suits the units of the two arguments.
            own = [form[k, k][1].sum() if (k, k) in form else 0 for k in (i, j)]
            ratio = math.sqrt(own[0] / own[1]) if all(own) else 1.0
            charges.setdefault(i, []).append(doubt * ratio)
            charges.setdefault(j, []).append(doubt / ratio)
        for i, parts in charges.items():
            by_shape: dict[tuple[int, ...], Array] = {}
            for part in parts:
                by_shape[part.shape] = by_shape.get(part.shape, 0.0) + part
            for part in by_shape.values():
                self._scatter(self._curvature_error, rows[i], _tested(rows[i].spread, part))
        for first, second, block in blocks.values():
            down = np.broadcast_to(first.dofs.T[:, None], block.shape)
            across = np.broadcast_to(second.dofs.T, block.shape)
            self._held.append((block.ravel(), down.ravel(), across.ravel()))
            self._scatter(self._visits, first, 1.0)
            self._scatter(self._visits, second, 1.0)
        if sum(len(part[0]) for part in self._held) > max(_HELD_ENTRIES, self._half.nnz // 2):
            self._merge()

    @staticmethod
    def _scatter(total: Array, rows: Rows, values: Any) -> None:
        np.add.at(total, rows.dofs.ravel("F"), values.ravel("F") if np.ndim(values) else values)

    def _merge(self) -> None:
        if self._held:
            values, down, across = map(np.concatenate, zip(*self._held, strict=True))
            self._held = []
            self._half += scipy.sparse.csr_matrix((values, (down, across)), self._half.shape)

    def constant(self) -> tuple[float, float]:
        """A number that is not above the constant, and what was subtracted to make sure."""
        allowance = OUTWARD * self._allowance
        if not math.isfinite(allowance + self.magnitude):
            return -math.inf, math.inf
        return math.fsum(self._constants) - allowance, allowance

    def slope(self) -> tuple[Array, Array]:
        """The gradient at zero, and a bound on its error."""
        return self._slope, self._slope_error * self._growth(self._visits)

    def curvature(self) -> tuple[scipy.sparse.csr_matrix, Array]:
        """The Hessian, and a diagonal matrix that is above its error."""
        self._merge()
        return self._half + self._half.T, self._curvature_error * self._growth(self._visits)

    @staticmethod
    def _growth(additions: Any) -> Any:
        """Each allowance holds 2 ROUNDING times its terms. This adds the rounding of their sum."""
        return OUTWARD + additions * (UNIT / (2 * ROUNDING))
