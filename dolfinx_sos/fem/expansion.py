"""UFL forms and expressions as polynomials in the free variables."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl.classes as uc
from ufl.algorithms import extract_coefficients
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_sos.errors import SOSError
from dolfinx_sos.fem.algebra import Ring, Value
from dolfinx_sos.fem.energy import Energy
from dolfinx_sos.fem.expander import Expander, NotPolynomialError, polynomial
from dolfinx_sos.fem.quadrature import integrals
from dolfinx_sos.fem.sample import Sample, Side
from dolfinx_sos.fem.unknowns import Unknowns
from dolfinx_sos.pop.monomials import count
from dolfinx_sos.pop.polynomial import Batch, Polynomial, tidy

Array = np.ndarray
_CHUNK_ENTRIES = 400_000
NOT_FINITE = (
    "The data evaluate to NaN or infinity on some cell. Check the Constants and "
    "Functions, and look for a division by zero or a root of a negative number."
)


def expand(energy: Energy, unknowns: Unknowns, memory: float = math.inf) -> Polynomial:
    """The polynomial that equals the assembled form at every ξ.

    Collective: each rank expands its own entities, and all of them get the sum.

    Args:
        energy: The form.
        unknowns: The map from ξ to the Functions.
        memory: Refuse cell polynomials so large that their relaxation could not fit in this.
    """
    written = [integral.integrand() for integral in energy.form.integrals()]
    batches: list[Batch] = []
    for integrand, sides, weights in integrals(energy.form, energy.compiled):
        batches += _walk(integrand, written, unknowns, sides, weights, memory, Value.integral)
    parts = unknowns.team.gather([(b.variables, b.coefficients) for b in batches])
    return Polynomial.sum(unknowns.size, [Batch(*arrays) for part in parts for arrays in part])


def expand_at(expression: Any, unknowns: Unknowns, points: Array) -> tuple[Batch, ...]:
    """An expression's polynomial at each of the reference points of every cell. Collective."""
    lowered = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(expression)))
    for _ in range(2):
        lowered = apply_derivatives(apply_geometry_lowering(lowered, (uc.Jacobian,)))
    topology = unknowns.mesh.topology
    side = Side.in_cells(np.arange(topology.index_map(topology.dim).size_local), points)
    weights = np.ones(len(points))

    def pointwise(value: Value) -> Array:
        return value.coefficients * weights[:, None]

    batches = _walk(lowered, [expression], unknowns, [side], weights, math.inf, pointwise)
    parts = unknowns.team.gather([(b.variables, b.coefficients) for b in batches])
    return tidy(Batch(*arrays) for part in parts for arrays in part)


def _walk(
    lowered: Any,
    written: list[Any],
    unknowns: Unknowns,
    sides: list[Side],
    weights: Array,
    memory: float,
    finish: Callable[[Value], Array],
) -> Iterator[Batch]:
    """Expand a scalar over the entities, as many at a time as stay in cache."""
    entities = len(sides[0].cells)
    dofs = len(sides) * sum(len(u.function_space.dofmap.list.T) for u in unknowns.functions)
    step = max(1, _CHUNK_ENTRIES // (len(weights) * count(dofs, 2)))
    for first in range(0, entities, step):
        chunk = [side.take(slice(first, first + step)) for side in sides]
        sample = Sample(unknowns, chunk, weights)
        ring = Ring(sample.variables.shape[1], entities, memory)
        try:
            with np.errstate(all="ignore"):
                result: Any = Expander(sample, ring)(lowered)
                coefficients = finish(polynomial(result.item()))
        except NotPolynomialError as error:
            raise not_polynomial(written, unknowns, error.kind) from None
        if not np.isfinite(coefficients).all():
            raise SOSError(NOT_FINITE)
        coefficients = np.broadcast_to(
            coefficients, (len(sample.variables), *coefficients.shape[1:])
        )
        rows = coefficients.reshape(-1, coefficients.shape[-1])
        yield Batch(np.repeat(sample.variables, len(rows) // len(coefficients), axis=0), rows)


def not_polynomial(written: list[Any], unknowns: Any, kind: type) -> SOSError:
    """The refusal of a node of this type. `unknowns.number` tells the unknowns from data."""
    return SOSError(
        f"The term {_culprit(written, unknowns, kind)} is not polynomial in the "
        "unknown. Replace it by a polynomial approximation, or use local_minimize."
    )


def _culprit(written: list[Any], unknowns: Unknowns, kind: type) -> str:
    """The term, as the user wrote it, that was lowered to an offending node of this type."""

    def depends(node: Any) -> bool:
        return any(unknowns.number(f) is not None for f in extract_coefficients(node))

    def offends(node: Any) -> bool:
        if issubclass(kind, uc.Condition):
            return isinstance(node, uc.Conditional) and depends(node.ufl_operands[0])
        if kind is uc.Division and isinstance(node, uc.Division):
            return depends(node.ufl_operands[1])
        if kind is uc.Power and isinstance(node, uc.Power):
            exponent = node.ufl_operands[1]
            value = float(exponent) if isinstance(exponent, uc.ScalarValue) else math.nan
            return not (value >= 0 and value.is_integer()) and depends(node)
        return isinstance(node, uc.Inverse if kind is uc.Division else kind) and depends(node)

    nodes = (node for root in written for node in unique_post_traversal(root))
    terms = list(dict.fromkeys(f"`{node}`" for node in nodes if offends(node)))
    return " or ".join(terms[:3]) or f"with `{kind.__name__}`"
