"""The user's constraints as polynomials in the free variables."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import basix
import numpy as np
import ufl

from dolfinx_sos.constraints import Constraint
from dolfinx_sos.errors import InfeasibleError, SOSError
from dolfinx_sos.fem.c1.subspace import subspace_of
from dolfinx_sos.fem.dofs import fields
from dolfinx_sos.fem.energy import Energy, mesh_of
from dolfinx_sos.fem.expansion import expand, expand_at
from dolfinx_sos.fem.unknowns import Unknowns
from dolfinx_sos.pop.polynomial import Batch, tidy
from dolfinx_sos.pop.problem import FeasibleSet, Total
from dolfinx_sos.pop.rows import distinct_rows

Array = np.ndarray


def constrained(
    box: FeasibleSet, constraints: Sequence[Constraint], unknowns: Unknowns
) -> FeasibleSet:
    """The part of a box that meets the constraints. Collective."""
    inequalities: list[Batch] = []
    equalities: list[Batch] = []
    totals = []
    for constraint in constraints:
        quantity, (lower, upper) = constraint.quantity, constraint._limits
        integral = isinstance(quantity, ufl.Form)
        present = ufl.algorithms.extract_coefficients(quantity)
        if all(unknowns.number(function) is None for function in present):
            raise SOSError(
                f"The constraint on `{quantity}` does not involve the unknown. Remove it."
            )
        mesh_of(quantity if integral else quantity * ufl.dx(unknowns.mesh))
        if lower == -math.inf and upper == math.inf:
            continue
        if integral:
            total = expand(Energy(quantity, unknowns.functions, unknowns.team), unknowns)
            if total.terms:
                totals.append(Total(total, lower, upper))
            else:
                _require_met(np.array([total.constant]), constraint)
            continue
        for batch in _at_nodes(quantity, unknowns):
            if not batch.basis.size:
                _require_met(batch.coefficients[:, 0], constraint)
            elif lower == upper:
                equalities.append(_distinct(batch.affine(1.0, -lower)))
            else:
                sides = [
                    (s, limit) for s, limit in ((1.0, lower), (-1.0, upper)) if math.isfinite(limit)
                ]
                inequalities += [_distinct(batch.affine(s, -s * limit)) for s, limit in sides]
    return replace(
        box, inequalities=tidy(inequalities), equalities=tidy(equalities), totals=tuple(totals)
    )


def _require_met(values: Array, constraint: Constraint) -> None:
    """Check a constraint where the fixed DOFs already decide it."""
    missed = np.abs(values - np.clip(values, *constraint._limits))
    if np.any(missed > 1e-10 * np.maximum(1.0, np.abs(values))):
        raise InfeasibleError(
            f"The problem is infeasible: the boundary conditions give `{constraint.quantity}` the "
            f"value {values[missed.argmax()]:g}, which its constraint forbids. Change one of them."
        )


def _at_nodes(expression: Any, unknowns: Unknowns) -> tuple[Batch, ...]:
    """The expression at the nodes of the richest field that it involves."""
    cell, choices = unknowns.mesh.basix_cell(), []
    for u in unknowns.functions:
        if subspace_of(u):
            choices += [np.asarray(basix.geometry(cell))] * 2
        else:
            choices += [_nodes(element, cell) for element, _ in fields(u.ufl_element())]
    ranked = sorted(range(len(choices)), key=lambda kind: -len(choices[kind]))
    batches = expand_at(expression, unknowns, choices[ranked[0]])
    involved = {kind for batch in batches for kind in np.unique(unknowns.kinds[batch.variables])}
    richest = next((kind for kind in ranked if kind in involved), ranked[0])
    return batches if richest == ranked[0] else expand_at(expression, unknowns, choices[richest])


def _nodes(element: Any, cell: basix.CellType) -> Array:
    if element.has_custom_quadrature:
        return element.custom_quadrature()[0]
    if element.embedded_superdegree == 0:
        return np.mean(basix.geometry(cell), axis=0, keepdims=True)
    return element.basix_element.points


def _distinct(batch: Batch) -> Batch:
    """The batch without the copies that come from each cell around a node."""
    sizes = np.abs(batch.coefficients)
    units = np.maximum(sizes.max(axis=0), 1e-300)
    digits = np.round(batch.coefficients / units * (math.pi * 1e11))
    return batch.take(distinct_rows(np.column_stack([batch.variables, digits]))[0])
