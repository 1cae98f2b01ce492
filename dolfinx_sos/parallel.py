"""Communication between MPI ranks that cannot hang when one of them fails."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_sos.errors import SOSError


@dataclass(frozen=True)
class _Failure:
    message: str
    interrupted: bool


class Team:
    """The ranks of a communicator. Every method is collective.

    All of the package's messages go through `gather`. A rank that fails inside `guard` sends its
    error in place of its next message, so the others raise it too, wherever they have got to.
    """

    def __init__(self, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self._informed = False

    def gather(self, value: Any = None) -> list[Any]:
        """Every rank's value. Call it bare before a collective of DOLFINx or PETSc."""
        if self.size == 1:
            return [value]
        values = self.comm.allgather(value)
        for rank, received in enumerate(values):
            if isinstance(received, _Failure):
                self._informed = True
                kind = KeyboardInterrupt if received.interrupted else SOSError
                raise kind(f"On rank {rank}: {received.message}")
        return values

    @contextmanager
    def guard(self) -> Iterator[None]:
        """A block whose errors are raised on every rank."""
        try:
            yield
        except BaseException as error:
            if self.size > 1 and not self._informed:
                message = str(error) if isinstance(error, SOSError) else repr(error)
                self.comm.allgather(_Failure(message, isinstance(error, KeyboardInterrupt)))
            raise
        self.gather()

    def join(self, values: np.ndarray) -> np.ndarray:
        """The ranks' arrays, one after the other."""
        return values if self.size == 1 else np.concatenate(self.gather(values))

    def exchange(self, values: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        """Send each rank its run of the values, given the lengths of the runs both ways."""
        self.gather()
        result = np.empty(received.sum(), values.dtype)
        self.comm.Alltoallv([np.ascontiguousarray(values), sent], [result, received])
        return result

    def sum(self, value: float | np.generic) -> float:
        """The sum over ranks, the same to the last bit on each."""
        return float(sum(self.gather(value)))

    def max(self, value: float | np.generic) -> float:
        """The maximum over ranks, which is NaN if any value is."""
        return float(value if self.size == 1 else np.max(self.gather(value)))

    def neighbours(self) -> int:
        """How many ranks run on this rank's machine."""
        name = MPI.Get_processor_name()
        return self.gather(name).count(name)

    def threads(self) -> int:
        """This rank's share of its machine's cores, at most `OMP_NUM_THREADS`."""
        cores = os.cpu_count() or 1
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
        # Ranks outside the team compete for cores too, but cannot be asked where they run.
        rivals = self.neighbours() * max(1, MPI.COMM_WORLD.size // self.size)
        setting = os.environ.get("OMP_NUM_THREADS", "")
        cap = int(setting) if setting.isdigit() else cores
        return max(1, min(allowed, cores // rivals, cap))
