"""The nodal values that describe one unknown Function, before any of them are tied together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_sos.fem.dofs import cell_dofs, fields, gather_dofs
from dolfinx_sos.parallel import Team

Array = np.ndarray


@dataclass(frozen=True)
class Nodal:
    """The n nodal values of a space with D DOFs. They are the DOFs, except in a C¹ space.

    Attributes:
        basis: Shape (D, n). The DOFs of the function with given nodal values.
        reader: Shape (n, D). A left inverse of `basis`.
        kinds: Shape (n,). Numbers the fields, or in a C¹ space values 0 and derivatives 1.
        given: Shape (n,). The values that boundary conditions prescribe, and NaN elsewhere.
    """

    basis: sp.csr_array
    reader: sp.csr_array
    kinds: Array
    given: Array


def plain_nodal(space: Any, bcs: list[Any], team: Team) -> Nodal:
    """The DOFs of a DOLFINx space. Where conditions overlap the last one holds, as in `set_bc`."""
    dofs, index_map = cell_dofs(space), space.dofmap.index_map
    size = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
    kinds, given = np.zeros(size, int), np.full(size, np.nan)
    for kind, (_, span) in enumerate(fields(space.ufl_element())):
        kinds[dofs[:, span]] = kind
    for bc in bcs:
        bc.set(given)
    kinds, given = gather_dofs(space, kinds, team), gather_dofs(space, given, team)
    identity = sp.eye_array(len(kinds), format="csr")
    return Nodal(identity, identity, kinds, given)
