"""Checks of the arguments that do not involve the form."""

import math
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import psutil

from dolfinx_sos.errors import SOSError
from dolfinx_sos.moments.settings import NativeOptions
from dolfinx_sos.parallel import Team
from dolfinx_sos.pop.problem import Problem


def require_positive(name: str, value: Any, meaning: str) -> None:
    """Raise unless the value is a positive number."""
    if not (isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0):
        raise SOSError(f"{name} must be a positive number {meaning}, not {value!r}.")


def require_whole(name: str, value: Any, least: int) -> None:
    """Raise unless the value is a whole number, and large enough."""
    if not (isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least):
        raise SOSError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Raise unless the value is one of the choices."""
    if value not in choices:
        raise SOSError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_relaxation(order: Any, cliques: Any) -> None:
    """Check the arguments that choose a relaxation."""
    if order is not None:
        require_whole("order", order, 1)
    require_one_of("cliques", cliques, ("element", "chordal", "dense"))


def require_order(order: int | None, problem: Problem) -> None:
    """Raise if the order is too low for the problem's degree."""
    if order is not None and order < problem.lowest_order:
        raise SOSError(
            f"order={order} is too low for a problem of degree {problem.degree}. "
            f"Use order={problem.lowest_order} or more, or leave it out."
        )


def memory_limit(max_memory: Any, team: Team) -> float:
    """The bytes that all ranks together may use. Collective."""
    if max_memory is not None:
        require_positive("max_memory", max_memory, "of bytes")
        return float(max_memory)
    return team.sum(min(psutil.virtual_memory().available, _container_room()) / team.neighbours())


def _container_room() -> float:
    """What a Linux control group, as in Docker or under Slurm, leaves to this process."""
    try:
        with open("/proc/self/cgroup") as groups:
            path = groups.read().split("0::")[1].split()[0]
        with open(f"/sys/fs/cgroup{path}/memory.max") as limit:
            return float(limit.read()) - psutil.Process().memory_info().rss
    except (OSError, IndexError, ValueError):
        return math.inf


def native_options(options: dict[str, Any], team: Team) -> NativeOptions:
    """The checked options of the native solver. Collective."""
    for key in options:
        require_one_of("A key of solver_options", key, tuple(f.name for f in fields(NativeOptions)))
    checked = NativeOptions(**{"threads": team.threads(), **options})
    require_whole("threads", checked.threads, 1)
    require_whole("max_iterations", checked.max_iterations, 0)
    require_one_of("precision", checked.precision, ("auto", "double", "extended"))
    require_one_of("shortcut", checked.shortcut, (True, False))
    return checked
