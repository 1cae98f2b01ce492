"""Sparse Cholesky factorization of a sum of dense clique matrices."""

import numpy as np

from dolfinx_sos.sdp import multifrontal
from dolfinx_sos.sdp.dissection import Dissection, postorder
from dolfinx_sos.sdp.interface import InterfaceSystem
from dolfinx_sos.sdp.packs import LANES, roundoff
from dolfinx_sos.sdp.sharing import Sharing
from dolfinx_sos.sdp.threads import blas_threads, run_all

_WORTH_A_THREAD = 5e6
_WORTH_BLAS_THREADS = 1200


def subtree_count(dissection: Dissection, threads: int) -> int:
    """How many subtrees are factored side by side."""
    if threads == 1 or dissection.flops < _WORTH_A_THREAD:
        return 1
    return min(dissection.leaves, 1 << (2 * threads - 1).bit_length())


class Cholesky:
    """The Schur complement and its factor. Both methods are collective.

    Attributes:
        values: The cliques' packed lower triangles, to be filled before `factorize`.
    """

    def __init__(
        self, dissection: Dissection, sharing: Sharing, dtype: np.dtype, threads: int
    ) -> None:
        self._dissection, self._sharing, self._threads = dissection, sharing, threads
        fronts, count = dissection.fronts, subtree_count(dissection, threads)
        self._stages = [[postorder(root, dissection.leaves) for root in range(count, 2 * count)]]
        while count := count // 2:
            self._stages.append([np.array([node]) for node in range(count, 2 * count)])
        sizes = dissection.panel_sizes
        self._panels = np.cumsum(sizes) - sizes
        self._slots, stack = dissection.update_slots(len(self._stages[0]))
        self.values = np.empty(dissection.elements.offset[-1], dtype)
        self._factor = np.empty(sizes.sum(), dtype)
        self._stack = np.empty(stack, dtype)
        self._passed = np.empty(len(fronts.rows), dtype)
        self._largest = int((fronts.pivots + fronts.updates).max())
        self._boost = 0.0
        self._border = fronts.rows[fronts.start[1] :]
        self._interface = None
        if sharing.team.size > 1:
            self._interface = InterfaceSystem(sharing, dissection.order[self._border])

    def factorize(self) -> bool:
        """Factor `values`, raising the diagonal slightly where rounding has spoilt definiteness."""
        unit = roundoff(self.values.dtype)
        while not self._attempt():
            self._boost = max(30 * self._boost, 30 * unit)
            if self._boost > 1e7 * unit:
                return False
        return True

    def _attempt(self) -> bool:
        fronts = self._dissection.fronts
        arguments = (fronts, self._dissection.elements, self.values, self._boost)
        storage = (self._factor, self._panels, self._stack, self._slots)

        def factor(nodes: np.ndarray) -> bool:
            return multifrontal.factorize(nodes, *arguments, *storage)

        def run(stage: list[np.ndarray]) -> bool:
            if len(stage) < self._threads and fronts.pivots[stage[0][-1]] > _WORTH_BLAS_THREADS:
                with blas_threads(self._threads):
                    return all(map(factor, stage))
            return all(run_all(factor, stage, self._threads))

        if self._sharing.team.max(not all(map(run, self._stages))):
            return False
        size = len(self._border)
        update = self._stack[self._slots[1] :][: size * size].reshape(size, size)
        return self._interface is None or self._interface.factorize(update)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The consistent solution for an additive right-hand side. It is zero on fixed moments."""
        fronts, order = self._dissection.fronts, self._dissection.order
        x = right[order]
        data = (fronts, self._factor, self._panels, x)
        for stage in self._stages:
            run_all(
                lambda nodes: multifrontal.forward(nodes, *data, self._passed), stage, self._threads
            )
        if self._interface is not None:
            reduced = x[self._border] + self._passed[fronts.start[1] :]
            x[self._border] = self._interface.solve(reduced)

        def substitute(nodes: np.ndarray) -> None:
            multifrontal.backward(nodes, *data, np.empty(self._largest + LANES, x.dtype))

        for stage in reversed(self._stages):
            run_all(substitute, stage, self._threads)
        result = np.zeros_like(right)
        result[order] = x
        return result
