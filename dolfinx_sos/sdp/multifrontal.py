"""Compiled sweeps of the multifrontal Cholesky method, each over a list of tree nodes.

`factor` holds the panels, at `panels[node]`. `stack` holds the updates, at `slots[node]`.
"""

import numpy as np

from dolfinx_sos.compiling import kernel
from dolfinx_sos.sdp.dense import eliminate, subtract_multiple
from dolfinx_sos.sdp.dissection import Elements, Fronts
from dolfinx_sos.sdp.packs import LANES, constant, lanes, scalars, windows

Array = np.ndarray


@kernel
def factorize(
    nodes: Array,
    fronts: Fronts,
    elements: Elements,
    values: Array,
    boost: float,
    factor: Array,
    panels: Array,
    stack: Array,
    slots: Array,
) -> bool:
    """Assemble and eliminate fronts, with the diagonal raised by the fraction `boost`."""
    leaves = len(fronts.first) // 2
    for node in nodes:
        p, u = fronts.pivots[node], fronts.updates[node]
        panel, update = factor[panels[node] :], stack[slots[node] :]
        _clear(panel, p, p + u)
        _clear(update, u, u)
        if node >= leaves:
            for i in range(
                elements.leaf_start[node - leaves], elements.leaf_start[node - leaves + 1]
            ):
                clique = elements.cliques[i]
                places = elements.places[elements.start[clique] : elements.start[clique + 1]]
                _add_element(panel, update, p, u, values[elements.offset[clique] :], places, boost)
        else:
            for child in range(2 * node, 2 * node + 2):
                start = fronts.start[child]
                places = fronts.places[start : start + fronts.updates[child]]
                _add_update(panel, update, p, u, stack[slots[child] :], places)
        if p and not eliminate(panel, update, p, u):
            return False
    return True


@kernel
def _clear(matrix: Array, columns: int, rows: int) -> None:
    entries = scalars(matrix, 0, rows)
    for j in range(columns):
        for i in range(j, rows):
            entries[j, i] = 0.0


@kernel
def _add_element(
    panel: Array, update: Array, p: int, u: int, packed: Array, places: Array, boost: float
) -> None:
    left, right = scalars(panel, 0, p + u), scalars(update, -p * (u + 1), u)
    for a in range(len(places)):
        if places[a] < 0:
            continue
        row = scalars(packed, a * (a + 1) // 2, 0)
        for b in range(a + 1):
            j, i = min(places[a], places[b]), max(places[a], places[b])
            if j >= 0:
                target = left if j < p else right
                target[j, i] += row[b]
        target = left if places[a] < p else right
        target[places[a], places[a]] += boost * row[a]


@kernel
def _add_update(panel: Array, update: Array, p: int, u: int, child: Array, places: Array) -> None:
    size = len(places)
    source = scalars(child, 0, size)
    for b in range(size):
        j = places[b]
        column = scalars(panel, j * (p + u), 0) if j < p else scalars(update, (j - p) * u - p, 0)
        for a in range(np.uint64(b), np.uint64(size)):
            column[places[a]] += source[b, a]


@kernel
def forward(
    nodes: Array, fronts: Fronts, factor: Array, panels: Array, x: Array, passed: Array
) -> None:
    """Solve with the lower factor in place. Each node leaves in `passed` what its parent adds."""
    for node in nodes:
        p, u, first = fronts.pivots[node], fronts.updates[node], fronts.first[node]
        own, rest = scalars(x, first, 0), scalars(passed, fronts.start[node], 0)
        for i in range(u):
            rest[i] = 0.0
        if 2 * node < len(fronts.first):
            for i in range(
                fronts.start[2 * node + 1], fronts.start[2 * node] + fronts.updates[2 * node]
            ):
                if fronts.places[i] < p:
                    own[fronts.places[i]] += scalars(passed, 0, 0)[i]
                else:
                    rest[fronts.places[i] - p] += scalars(passed, 0, 0)[i]
        for j in range(p):
            column = panels[node] + j * (p + u)
            own[j] /= scalars(factor, column, 0)[j]
            subtract_multiple(x, first + j + 1, own[j], factor, column + j + 1, p - j - 1)
            subtract_multiple(passed, fronts.start[node], own[j], factor, column + p, u)


@kernel
def backward(
    nodes: Array, fronts: Fronts, factor: Array, panels: Array, x: Array, work: Array
) -> None:
    """Solve with the upper factor in place. `work` holds `LANES` numbers and the largest front."""
    solution, front, run = scalars(x, 0, 0), scalars(work, LANES, 0), windows(work, LANES, 0)
    for k in range(len(nodes) - 1, -1, -1):
        node = nodes[k]
        p, u = fronts.pivots[node], fronts.updates[node]
        for i in range(u):
            front[p + i] = solution[fronts.rows[fronts.start[node] + i]]
        for j in range(p - 1, -1, -1):
            start = panels[node] + j * (p + u)
            column, columns = scalars(factor, start, 0), windows(factor, start, 0)
            ragged = j + 1 + (p + u - j - 1) % LANES
            sums = constant(run, 0.0)
            for i in range(p + u - LANES, ragged - 1, -LANES):
                sums += columns[i] * run[i]
            lanes(work, 0, 0)[0] = sums
            entry = solution[fronts.first[node] + j]
            for i in range(LANES):
                entry -= scalars(work, 0, 0)[i]
            for i in range(ragged - 1, j, -1):
                entry -= column[i] * front[i]
            solution[fronts.first[node] + j] = front[j] = entry / column[j]
