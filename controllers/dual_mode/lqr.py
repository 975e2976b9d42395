"""The linear-quadratic regulator at a steady state."""

from __future__ import annotations

from collections.abc import Iterator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array, as_bounds, as_positive, as_vector
from ...hypergraph.errors import ModelError
from ...plants import Plant, as_plant
from ..command import Command
from .ellipse import as_quadratic
from .riccati import LinearLoop, design_loop

Bounds = tuple[Array, Array]
_REMEMBERED_TARGETS = 64


class Law(NamedTuple):
    """The feedback u = u_f - K (x - x_f) for one target, and the bounds that u is clipped to."""

    x_f: Array
    u_f: Array
    loop: LinearLoop
    u_bounds: Bounds

    def input(self, offset: Array) -> Array:
        """Return the clipped input at x = x_f + offset."""
        return clip(self.u_f - self.loop.K @ offset, *self.u_bounds)


class Lqr:
    """The controller u = u_f + K (x_f - x), linearised at whichever target it is given.

    Parameters
    ----------
    plant : Plant
        The model.
    Q, R : array_like
        The weights of states and inputs: matrices, diagonals or scalars.
    dt : float
        The sample time.
    continuous : bool
        Whether K is the continuous-time gain. By default it is the discrete-time gain for a
        zero-order hold of `dt`.
    u_bounds : (lower, upper), optional
        Bounds on the steady-state input u_f, to which u is clipped as well. Inside a `DualMode`,
        the MPC's bounds also apply.
    """

    def __init__(
        self,
        plant: Any,
        Q: Any,
        R: Any,
        dt: float = 1e-3,
        *,
        continuous: bool = False,
        u_bounds: Any = None,
    ) -> None:
        self._plant = as_plant(plant)
        self._Q = as_quadratic(Q, "Q", self.plant.n_states, singular=True)
        self._R = as_quadratic(R, "R", self.plant.n_inputs)
        self._dt = as_positive(dt, "dt")
        self._continuous = bool(continuous)
        self._u_bounds = as_bounds(u_bounds, "u_bounds", self.plant.n_inputs)
        self._laws: dict[bytes, Law] = {}
        self._last_loop: LinearLoop | None = None

    @property
    def plant(self) -> Plant:
        """The model."""
        return self._plant

    @property
    def dt(self) -> float:
        """The sample time."""
        return self._dt

    def gain(self, x_target: Any) -> Array:
        """Return K at a target, with one row per input.

        Raises
        ------
        ModelError
            If the target is no steady state, or the plant cannot be stabilised there.
        """
        return self._law(as_target(x_target, self.plant)).loop.K.copy()

    def step(self, x: Any, x_target: Any, *, elapsed: float | None = None) -> Command:
        """Return the command for the measured state `x`. The law does not depend on `elapsed`."""
        started = perf_counter()
        x = as_vector(x, "x", self.plant.n_states)
        law = self._law(as_target(x_target, self.plant))
        u = law.input(self.plant.difference(x, law.x_f))
        return Command(u, self._dt, 0, "lqr", "optimal", perf_counter() - started)

    def reset(self) -> None:
        """Do nothing, since the law has no memory."""

    def __repr__(self) -> str:
        kind = "continuous" if self._continuous else "discrete"
        return f"Lqr({self.plant.name!r}, {kind}, dt={self._dt:g})"

    def _law(self, x_f: Array, u_bounds: Bounds | None = None) -> Law:
        """Return the law for a target, under `u_bounds` as well as the LQR's own."""
        return next(law for law in self._design(x_f, u_bounds) if law is not None)

    def _design(self, x_f: Array, u_bounds: Bounds | None) -> Iterator[Law | None]:
        """Yield None wherever the work can pause, and then the law."""
        key = fingerprint(x_f, self.plant.params, *(u_bounds or ()))
        law = self._laws.get(key)
        if law is None:
            lower, upper = self._u_bounds
            if u_bounds is not None:
                lower, upper = np.maximum(lower, u_bounds[0]), np.minimum(upper, u_bounds[1])
            u_f = self.plant.steady_input(x_f, (lower, upper))
            yield None
            A, B = self.plant.linearize(x_f, u_f)
            yield None
            law = Law(x_f, u_f, self._loop(x_f, A, B), (lower, upper))
            remember(self._laws, key, law)
        yield law

    def _loop(self, x_f: Array, A: Array, B: Array) -> LinearLoop:
        last = self._last_loop
        if last is None or not last.fits(A, B):
            try:
                last = design_loop(A, B, self._Q, self._R, self._dt, self._continuous, last)
            except ModelError as error:
                where = f"{self.plant.name!r} at {x_f.tolist()}"
                raise ModelError(f"no LQR stabilises {where}: {error}") from None
            self._last_loop = last
        return last


def as_target(x_target: Any, plant: Plant) -> Array:
    """Return a target that has no free component."""
    if isinstance(x_target, list | tuple) and any(value is None for value in x_target):
        raise ModelError("x_target cannot hold None here: the LQR needs a whole steady state")
    return as_vector(x_target, "x_target", plant.n_states)


def clip(values: Array, lower: Array, upper: Array) -> Array:
    """Do what `np.clip` does, in half its time for short vectors."""
    return np.minimum(np.maximum(values, lower), upper)


def fingerprint(*arrays: Array | None) -> bytes:
    """Return a key that changes when any of the arrays does."""
    return b"".join([array.tobytes() for array in arrays if array is not None])


def remember(cache: dict[bytes, Any], key: bytes, value: Any) -> None:
    """Store a value, and drop the oldest so that a moving target cannot fill the memory."""
    if len(cache) >= _REMEMBERED_TARGETS:
        del cache[next(iter(cache))]
    cache[key] = value
