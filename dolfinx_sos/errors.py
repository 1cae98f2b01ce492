"""The errors that the package raises on purpose."""


class SOSError(Exception):
    """Base of every error that dolfinx_sos raises on purpose."""


class InfeasibleError(SOSError):
    """No function meets all the bounds and constraints."""


class MemoryLimitError(SOSError):
    """The relaxation would need more memory than is allowed."""

    def __init__(self, needed: float, limit: float, cause: str, *, at_least: bool = False) -> None:
        super().__init__(
            f"The relaxation needs {'at least' if at_least else 'an estimated'} "
            f"{format_bytes(needed)} of memory, but max_memory is {format_bytes(limit)}. {cause}"
        )


def format_bytes(count: float) -> str:
    """A size in bytes, as people write it."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
