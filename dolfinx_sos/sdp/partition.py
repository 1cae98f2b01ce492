"""Cutting the cliques into parts that share few variables, with METIS."""

import importlib
import os
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

Array = np.ndarray
_LEAF_MOMENTS = 120
_HUB = 200


@cache
def _pymetis() -> Any:
    """PyMetis, bound to its own copy of METIS.

    `dolfinx.fem.petsc` makes PETSc's copy global, and that one has narrower integers.
    """
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        importlib.import_module("pymetis._internal")
        return importlib.import_module("pymetis")
    finally:
        sys.setdlopenflags(flags)


def partition(variables: Sequence[Array], parts: int) -> Array:
    """A part for each clique, by recursive bisection: near numbers are near in the mesh."""
    sizes = np.concatenate([np.full(len(rows), rows.shape[1]) for rows in variables])
    if parts == 1 or len(sizes) < 2 * parts:
        return np.arange(len(sizes)) * parts // len(sizes)
    members = np.concatenate([rows.ravel() for rows in variables])
    # A variable in very many cliques lies on every separator, and would make the graph dense.
    weights = (np.bincount(members)[members] <= _HUB).astype(np.int64)
    incidence = sp.csr_array((weights, members, np.append(0, np.cumsum(sizes))))
    incidence.eliminate_zeros()
    graph = incidence @ incidence.T
    graph = graph - sp.diags_array(graph.diagonal(), dtype=np.int64)
    graph.eliminate_zeros()
    if not graph.nnz:
        return np.arange(len(sizes)) * parts // len(sizes)
    pymetis = _pymetis()
    kind = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(kind), graph.indices.astype(kind))
    cut = pymetis.part_graph(
        parts, adjacency, eweights=(graph.data**3).astype(kind), recursive=True
    )
    return np.asarray(cut.vertex_part, np.int64)


def leaves_of(variables: Sequence[Array], moments: float) -> Array:
    """The leaf of each clique, counted from 0, if a clique has about so many moments."""
    count = sum(map(len, variables))
    per_leaf = min(8.0, max(0.7, _LEAF_MOMENTS / moments))
    leaves = 2 ** max(0, round(np.log2(count / per_leaf)))
    # METIS cannot be trusted with parts of one or two, so the last halvings go by number.
    parts = min(leaves, 2 ** max(0, int(np.log2(count / 2.5))))
    part = partition(variables, parts)
    sizes, place = np.bincount(part), np.argsort(np.argsort(part, kind="stable"))
    within = place - (np.cumsum(sizes) - sizes)[part]
    return (part * sizes[part] + within) * (leaves // parts) // sizes[part]
