"""From a controller to the four files of its library."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import ModelError, routes_of
from ...hypergraph.arguments import as_choice
from ...hypergraph.writing import as_path, write_files
from ...solvers.ipopt.backend import Ipopt
from ..step import state
from ..step.binding import Binding
from . import sources
from .image import image_of
from .interface import describe_dual, functions_of, library_of
from .linking import PLATFORMS, archive, assemble, section_bytes

_RECORDED_STEPS = 20


class Exported(NamedTuple):
    """What `export` has written, and what it takes on its platform.

    Attributes
    ----------
    folder : Path
    platform : str
    code, constants : int
        The bytes that can stay in flash, without libm.
    data : int
        The bytes of one controller's memory.
    stack : int
        A bound on the bytes of stack, without what libm needs.
    """

    folder: Path
    platform: str
    code: int
    constants: int
    data: int
    stack: int

    def __str__(self) -> str:
        flash = f"{self.code:,} of code and {self.constants:,} of constants"
        return f"{flash}; {self.data:,} of data and at most {self.stack:,} of stack"


def check_arguments(folder: Any, name: Any, platform: Any) -> None:
    """Refuse what would fail only after all the work."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][0-9A-Za-z_]{0,30}", name)):
        raise ModelError(f"name must be a C identifier of up to 31 characters, not {name!r}")
    as_choice(platform, "platform", PLATFORMS)
    if (path := as_path(folder, "folder")).exists() and not path.is_dir():
        raise ModelError(f"folder must not be a file, but {str(path)!r} is one")


def _obstacles(binding: Binding) -> list[str]:
    settings, found = binding.control.settings, []
    for route in routes_of(binding.graph):
        if route.route != "trace":
            found.append(f"the function {route.name} runs through {route.route} ({route.reason})")
    if settings.has_own_solver:
        kind = "IPOPT" if isinstance(binding.solver, Ipopt) else type(binding.solver).__name__
        found.append(f"the solver {kind} needs Python; take 'auto' or 'interior', with no log")
    if settings.rule == state.OWN_RULE:
        found.append("the adaptation is a Python object; take one of the four that are built in")
    if settings.arrives and any(leg.has_own_grid for leg in binding.legs):
        found.append("the grid is a Python object, which is asked anew for each N")
    for _, signal, _ in binding.signals:
        if callable(signal.value):
            found.append(f"the signal {signal.name} is a Python function; give it an array")
    return list(dict.fromkeys(found))


def check_binding(binding: Binding) -> None:
    """Name all that needs Python."""
    if obstacles := _obstacles(binding):
        raise ModelError(f"the controller cannot be exported: {'; '.join(obstacles)}")


def record(controller: Any, x: Any, target: Any) -> list[sources.Recorded]:
    """Close the loop round the model for a few steps. `target` has NaN where it is free."""
    steps, t = [], 0.0
    listed = [None if np.isnan(value) else value for value in target.tolist()]
    for _ in range(_RECORDED_STEPS):
        command = controller.step(x, listed)
        steps.append(sources.Recorded(x, target, command.u))
        try:
            x, t = controller.plant.advance(x, command.u, command.dt, t), t + command.dt
        except ModelError:
            break
    return steps


def export(
    folder: Any,
    name: str,
    platform: str,
    binding: Binding,
    mpc: Any,
    steps: Sequence[sources.Recorded],
    dual: tuple[Sequence[Any], float, bool] = ((), 0.0, False),
) -> Exported:
    """Write the library for a binding of `mpc` that is ready for its first step, and use it up.

    `dual` holds the regions of a `DualMode`, its LQR's dt, and whether it heeds pushes.
    """
    c, target = binding.control, PLATFORMS[platform]
    functions = functions_of(binding, mpc)
    root = library_of(binding, functions, describe_dual(*dual, c.states))
    try:
        image = image_of(root, *binding.largest, 8 if target.is_small else 64)
        contents, symbols, stack = assemble(name, image, functions, root, target)
    except LookupError:
        raise ModelError(
            "the controller cannot be exported: a function calls foreign code"
        ) from None
    path = as_path(folder, "folder")
    sizes = Exported(path, platform, *section_bytes(contents), len(image.memory), stack)
    most = max(leg.capacity for leg in binding.legs) + sum(binding.problem.counts[1:])
    files: dict[str, str | bytes] = {
        f"{name}.h": sources.header(name, mpc.plant, functions, sizes, most),
        f"lib{name}.a": archive("controller.o", contents, symbols),
        "example.c": sources.example(name, steps),
        "CMakeLists.txt": sources.cmake(name),
    }
    write_files(path, files)
    return sizes
