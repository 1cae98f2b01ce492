"""What a search for the global minimum may do."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class NativeOptions:
    """The `solver_options` of the native solver.

    Attributes:
        threads: On each rank.
        max_iterations: Of one solve.
        precision: "double", "extended", or "auto" for extended only where double has stalled.
        shortcut: Whether to try certifying a candidate in place of solving the relaxation.
    """

    threads: int = 1
    max_iterations: int = 100
    precision: str = "auto"
    shortcut: bool = True


@dataclass(frozen=True)
class Settings:
    """The arguments of `global_minimize` that concern the search.

    Attributes:
        automatic_box: Whether the bound may hold on a box of our choosing.
        options: For a solver that PICOS drives.
    """

    order: int | None = None
    automatic_box: bool = False
    solver: str = "native"
    refine: bool = True
    tol: float = 1e-6
    max_memory: float = float("inf")
    native: NativeOptions = NativeOptions()
    options: dict[str, Any] = field(default_factory=dict)
