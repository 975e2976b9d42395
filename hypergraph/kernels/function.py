"""A user's function, frozen and compiled."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np

from ..arguments import Array
from ..errors import ModelError
from .definition import Definition, name_of
from .from_casadi import CasadiFunction
from .from_torch import from_torch
from .locking import COMPILING
from .primitives import Route
from .routes import Sizes
from .routine import Routine
from .tape import Tracer, flatten

__all__ = ["Function", "name_of"]


class Function(Definition):
    """A plain Python function, frozen as it is now and compiled on demand.

    An edge's function may call a `Function`. Then only the inner function needs numba or a
    Python callback if it cannot be traced, and errors name the inner function.

    Parameters
    ----------
    function : callable
        Takes floats and 1-D arrays, and returns a scalar, tuple, list or array. It may also be
        a CasADi function or a torch module.
    jacobian : callable, optional
        Takes the same arguments, and returns a matrix per argument or one for all, with a row per
        output. It is used if `function` cannot be traced.
    outputs : int, optional
        How many numbers it must return.
    freeze : bool
        Keep the values that the objects, lists and dicts which it reads have at its first use.
        Without this, it sees them change.
    name : str, optional
        What messages call it.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        jacobian: Callable[..., Any] | None = None,
        outputs: int | None = None,
        freeze: bool = False,
        name: str | None = None,
    ) -> None:
        function, own = adapted(function)
        super().__init__(function, outputs, freeze, name)
        if jacobian is not None and not callable(jacobian):
            raise ModelError(f"jacobian must be callable, not {jacobian!r}")
        if given := jacobian or own:
            self.jacobian = Function(given, name=f"the jacobian of {self.name}")
            # The warning about the function itself says it all.
            self.jacobian.warned = True
        self._routines: dict[Sizes, Routine] = {}

    def __repr__(self) -> str:
        return f"Function({self.name})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Protocol 5 would keep frozen arrays read-only, and leave the copy none to write to.
        code = cloudpickle.dumps(self._python, protocol=4)
        slopes = {"jacobian": self.jacobian, "differentiated": self.differentiated}
        return _unpickle, (code, self.outputs, self.freeze, self.name), slopes

    def __call__(self, *arguments: Any) -> Array:
        """Evaluate in Python and return a 1-D array; a failure raises `ModelError`."""
        flat = flatten(arguments)
        tape = next((item.tape for item in flat if isinstance(item, Tracer)), None)
        if tape is None:
            return self.call(arguments)
        # The outer function has just run on numbers, which left a sample here.
        sizes, (sample, length) = _sizes(arguments), self._latest
        routine = self._specialise(sizes, [sample] if _sizes(sample) == sizes else [], length)
        return np.array(routine.record(tape, flat))

    @property
    def routes(self) -> list[Route]:
        """How it runs, and why, followed by the same for each `Function` that it calls.

        The list is empty until its first use, which tells the lengths of its arguments.
        """
        routines = list(self._routines.values())
        return list(dict.fromkeys(route for routine in routines for route in routine.routes()))

    def routine(self, *samples: Sequence[Any]) -> Routine:
        """Specialise to arguments like those of the samples, which are tried in turn."""
        return self._specialise(_sizes(samples[0]), samples, self.outputs)

    def _specialise(
        self, sizes: Sizes, samples: Sequence[Sequence[Any]], length: int | None
    ) -> Routine:
        if sizes not in self._routines:
            with COMPILING:
                if sizes not in self._routines:
                    self._routines[sizes] = Routine(self, sizes, samples, length)
        self._routines[sizes].follow()
        return self._routines[sizes]

    def map(self, *arguments: Any) -> Array:
        """Evaluate the compiled function at many points.

        Parameters
        ----------
        *arguments : array_like
            Each has the shape (size, count), or is a vector or a float that all points share.

        Returns
        -------
        ndarray of shape (outputs, count)
            NaN where the function fails.
        """
        arrays = [np.asarray(item, dtype=np.float64) for item in arguments]
        counts = {array.shape[1] for array in arrays if array.ndim == 2} or {1}
        if len(counts) > 1 or any(array.ndim > 2 for array in arrays):
            shapes = [array.shape for array in arrays]
            raise ModelError(f"the arguments of {self.name} do not fit together: {shapes}")
        count = counts.pop()
        routine = self.routine([a[:, :1].sum(axis=1) if a.ndim == 2 else a for a in arrays])
        blocks = [array if array.ndim == 2 else array.reshape(-1, 1) for array in arrays]
        return routine.run(*blocks, count=count)


def adapted(function: Any) -> tuple[Any, Callable[..., Any] | None]:
    """Return another library's function as one of arrays, with its Jacobian if it has one."""
    casadi, torch = sys.modules.get("casadi"), sys.modules.get("torch")
    if casadi and isinstance(function, casadi.Function):
        function = CasadiFunction(function)
    if torch and isinstance(function, torch.nn.Module):
        return from_torch(function)
    return function, function.jacobian if isinstance(function, CasadiFunction) else None


def _sizes(arguments: Sequence[Any]) -> Sizes:
    return tuple(len(item) if np.ndim(item) else None for item in arguments)


def _unpickle(code: bytes, outputs: int | None, freeze: bool, name: str) -> Function:
    return Function(cloudpickle.loads(code), outputs=outputs, freeze=freeze, name=name)
