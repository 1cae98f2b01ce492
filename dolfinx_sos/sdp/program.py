"""A semidefinite program whose blocks come clique by clique.

Moment form: minimize c·y subject to y₀ = 1 and A(y) ⪰ 0.
Gram form: maximize λ subject to A*(X) + λ e₀ = c and X ⪰ 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_sos.sdp.sharing import Sharing


@dataclass(frozen=True)
class Family:
    """F blocks of side n in each of K cliques, all with one pattern.

    Entry (i, j) of block f in clique k is Σₜ weights[k, f, t] y[moments[k, index[f, b, t]]],
    with b = hankel[i, j].

    Attributes:
        hankel: Shape (n, n), symmetric, and increasing along each row.
        index: Shape (F, distinct entries, T), positions among the clique's moments.
        weights: Shape (K, F, T).
    """

    hankel: np.ndarray
    index: np.ndarray
    weights: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(K, F, n, n)."""
        return (len(self.weights), len(self.index), len(self.hankel), len(self.hankel))


@dataclass(frozen=True)
class Group:
    """K cliques of one shape.

    Attributes:
        moments: Shape (K, m), the entries of y that each clique reads.
        families: Its blocks. The first family is the moment matrix.
    """

    moments: np.ndarray
    families: tuple[Family, ...]


@dataclass(frozen=True)
class BlockProgram:
    """One rank's part of the program.

    Attributes:
        objective: c. The ranks that share a moment each hold a summand of its coefficient.
        groups: This rank's cliques.
        sharing: The moments that other ranks read too.
    """

    objective: np.ndarray
    groups: tuple[Group, ...]
    sharing: Sharing

    @property
    def families(self) -> list[tuple[Group, Family]]:
        """Every family beside its group, in the order in which blocks are listed."""
        return [(group, family) for group in self.groups for family in group.families]

    @cached_property
    def free(self) -> np.ndarray:
        """Which moments are unknowns: all that some block reads, but y₀."""
        read = np.zeros(len(self.objective))
        for group, family in self.families:
            read[group.moments[:, np.unique(family.index[:, np.unique(family.hankel)])]] = 1
        read[0] = 0
        return self.sharing.assemble(read) > 0

    def without_first_rows(self) -> "BlockProgram":
        """The program whose blocks all lack their first row and column. A 1 by 1 block goes."""
        groups = []
        for group in self.groups:
            kept = (family for family in group.families if len(family.hankel) > 1)
            families = (replace(family, hankel=family.hankel[1:, 1:].copy()) for family in kept)
            groups.append(replace(group, families=tuple(families)))
        return replace(self, groups=tuple(groups))

    def operator(self, group: Group, family: Family) -> sp.csr_array:
        """The matrix that takes y to a family's blocks, flattened from shape (K, F, n, n)."""
        columns = group.moments[:, family.index[:, family.hankel]]
        values = np.broadcast_to(family.weights[:, :, None, None], columns.shape)
        starts = np.arange(0, columns.size + 1, columns.shape[-1])
        shape = (len(starts) - 1, len(self.objective))
        matrix = sp.csr_array((values.flatten(), columns.ravel(), starts), shape=shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
