"""The errors that the package raises on purpose."""

from typing import Any


class SOSError(Exception):
    """Base of every error that dolfinx_sos raises on purpose."""

    def __reduce__(self) -> tuple[Any, ...]:
        # By default pickle would call __init__ with the message, which not every subclass takes.
        return type(self).__new__, (type(self), *self.args), {**vars(self), "args": self.args}


class InfeasibleError(SOSError):
    """No function meets all the bounds and constraints."""


class OrderLimitError(SOSError):
    """The relaxation's order is beyond the limit for its cliques."""


class MemoryLimitError(SOSError):
    """The relaxation would need more memory than is allowed."""

    def __init__(
        self,
        needed: float,
        limit: float,
        cause: str,
        *,
        at_least: bool = False,
        subject: str = "The relaxation",
        allowance: str = "max_memory",
    ) -> None:
        super().__init__(
            f"{subject} needs {'at least' if at_least else 'an estimated'} "
            f"{format_bytes(needed)} of memory, but {allowance} is {format_bytes(limit)}. {cause}"
        )


def format_bytes(count: float) -> str:
    """A size in bytes, as people write it."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
