"""The user's `bounds` as limits on the free variables, and back."""

import math
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_sos.constraints import Ball
from dolfinx_sos.errors import SOSError
from dolfinx_sos.fem.c1.subspace import subspace_of
from dolfinx_sos.fem.dofs import collapsed_part, gather_dofs
from dolfinx_sos.fem.unknowns import Unknowns

Array = np.ndarray
_INFINITE = 1e20


def limits(bounds: Any, unknowns: Unknowns) -> tuple[Array, Array]:
    """The lower and upper limit of each free variable. Collective."""
    if bounds is None or isinstance(bounds, Ball):
        bounds = math.inf
    if isinstance(bounds, Real | fem.Constant):
        bounds = (-float(bounds), float(bounds))
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise SOSError("bounds must be a number, a pair (lower, upper), a Ball or None.")
    lower, upper = _side(bounds[0], unknowns, -math.inf), _side(bounds[1], unknowns, math.inf)
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise SOSError("The bounds contain NaN. Use an infinite bound where there is none.")
    lower, upper = unknowns.largest(lower), -unknowns.largest(-upper)
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        raise SOSError(
            f"The bounds are empty at {empty.sum()} free DOFs, such as [{lower[empty][0]:g}, "
            f"{upper[empty][0]:g}], so the problem is infeasible. Put lower bounds below upper."
        )
    return lower, upper


def _side(side: Any, unknowns: Unknowns, default: float) -> Array:
    """One side of the bounds, for each nodal value."""
    functions, parts = unknowns.functions, []
    single = len(functions) == 1 and not (isinstance(side, tuple | list) and len(side) == 1)
    entries = [side] if single else _entries(side, len(functions), "unknown")
    for entry, u, nodal in zip(entries, functions, unknowns.nodal, strict=True):
        if c1 := subspace_of(u):
            entry = (entry, None) if isinstance(entry, fem.Function) else entry
            value, slope = _entries(entry, 2, "of the value and the derivatives")
            part = np.full(len(nodal.kinds), _number(slope, default))
            given = isinstance(value, fem.Function)
            part[nodal.kinds == 0] = c1.sample(value)[:, 0] if given else _number(value, default)
        else:
            local = _dofs(entry, u.function_space, default)
            part = gather_dofs(u.function_space, local, unknowns.team)
        parts.append(part)
    values = np.concatenate(parts)
    return np.where(np.abs(values) >= _INFINITE, np.copysign(np.inf, values), values)


def _entries(entry: Any, count: int, what: str) -> list[Any]:
    if not isinstance(entry, tuple | list | np.ndarray):
        return [entry] * count
    if len(entry) != count:
        raise SOSError(
            f"A bound lists {len(entry)} entries. Give one, or {count}: one for each {what}."
        )
    return list(entry)


def _number(entry: Any, default: float) -> float:
    if not isinstance(entry, Real | fem.Constant | None):
        raise SOSError(f"A bound is a {type(entry).__name__}. Use a number, a Function or None.")
    return default if entry is None else float(entry)


def _dofs(entry: Any, space: Any, default: float) -> Array:
    """A bound in the layout of a Function's array."""
    target, element = fem.Function(space), space.ufl_element()
    if isinstance(entry, fem.Constant) and entry.ufl_shape:
        entry = np.ravel(entry.value)
    if isinstance(entry, tuple | list | np.ndarray):
        for number, part in enumerate(_entries(entry, element.num_sub_elements, "component")):
            collapsed, positions = collapsed_part(space, number)
            target.x.array[positions] = _dofs(part, collapsed, default)
    elif not isinstance(entry, fem.Function):
        target.x.array[:] = _number(entry, default)
    elif entry.function_space.dofmap._cpp_object is space.dofmap._cpp_object:
        target.x.array[:] = entry.x.array
    elif entry.function_space.mesh is space.mesh and entry.ufl_shape == target.ufl_shape:
        finite = entry.copy()  # Interpolation would turn an infinite value into NaN.
        finite.x.array[:] = np.clip(finite.x.array, -(_INFINITE**2), _INFINITE**2)
        target.interpolate(finite)
    else:
        raise SOSError(
            "A bound is a Function of another mesh or shape. Put it in the unknown's space."
        )
    return target.x.array


def as_bounds(widths: Array, unknowns: Unknowns) -> Any:
    """The value of `bounds` for a symmetric box with one half-width for each kind."""
    if np.all(widths == widths[0]):
        return float(widths[0])
    by_kind = dict(zip(unknowns.kinds.tolist(), widths.tolist(), strict=True))

    def side(sign: float) -> Any:
        kinds = iter(range(sum(part.kinds.max() + 1 for part in unknowns.nodal)))

        def nested(element: Any) -> Any:
            if element is not None and element.is_mixed:
                return tuple(map(nested, element.sub_elements))
            return sign * by_kind.get(next(kinds), math.inf)

        entries = [
            (nested(None), nested(None)) if subspace_of(u) else nested(u.ufl_element())
            for u in unknowns.functions
        ]
        return entries[0] if len(entries) == 1 else tuple(entries)

    return side(-1.0), side(1.0)
