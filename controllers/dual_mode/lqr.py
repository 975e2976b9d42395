"""The linear-quadratic regulator at a steady state."""

from __future__ import annotations

from collections.abc import Iterator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array, as_bounds, as_positive, as_vector, by_label
from ...hypergraph.errors import ModelError
from ...plants import Plant, as_plant
from ...plants.tangent import Tangent
from ..command import Command
from ..limits import Bounds, clip
from .ellipse import as_quadratic
from .riccati import LinearLoop, design_loop

_REMEMBERED_TARGETS = 64


class NoLqrError(ModelError):
    """No LQR stabilises the plant at a target."""


class Law(NamedTuple):
    """The feedback u = u_f - K e for one target, and the bounds that u is clipped to.

    The offset e is in the coordinates of `tangent`, as are the matrices of `loop`.
    """

    x_f: Array
    u_f: Array
    loop: LinearLoop
    u_bounds: Bounds
    tangent: Tangent = Tangent(np.empty(0))  # for the pickles of release 0.1.0

    def offset(self, plant: Plant, x: Array) -> Array:
        """Return e for a state, or for each column."""
        return self.tangent.offset(
            plant.difference(plant.normalize(x) if plant.quaternions else x, self.x_f)
        )

    def input(self, offset: Array) -> Array:
        """Return the clipped input at an offset."""
        return clip(self.u_f - self.loop.K @ offset, *self.u_bounds)


class Lqr:
    """The controller u = u_f + K (x_f - x), linearised at whichever target it is given.

    Parameters
    ----------
    plant : Plant
        The model, which must not vary with time. A quaternion counts with its three degrees of
        freedom.
    Q, R : array_like
        The weights of states and inputs: matrices, diagonals, scalars, or dicts by name.
    dt : float, optional
        The sample time: 1 ms by default. For a discrete plant it is a whole number of steps, and
        one by default.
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
        dt: float | None = None,
        *,
        continuous: bool = False,
        u_bounds: Any = None,
    ) -> None:
        self._plant = as_plant(plant)
        require_time_invariant(self.plant, "Lqr")
        Q = by_label(Q, "Q", self.plant.state_names, 0.0)
        R = by_label(R, "R", self.plant.input_names)
        self._Q = as_quadratic(Q, "Q", self.plant.n_states, singular=True)
        self._R = as_quadratic(R, "R", self.plant.n_inputs)
        self._dt = _sample_time(dt, self.plant, continuous)
        self._continuous = bool(continuous)
        self._u_bounds = as_bounds(u_bounds, "u_bounds", self.plant.n_inputs)
        self._laws: dict[bytes, Law] = {}
        self._last_loop: LinearLoop | None = None

    @property
    def plant(self) -> Plant:
        """The model."""
        return self._plant

    Q = property(lambda self: self._Q.copy(), doc="The weights of the states.")
    R = property(lambda self: self._R.copy(), doc="The weights of the inputs.")

    @property
    def dt(self) -> float:
        """The sample time."""
        return self._dt

    @property
    def u_bounds(self) -> Bounds:
        """The bounds to which the input is clipped."""
        return self._u_bounds

    def gain(self, x_target: Any) -> Array:
        """Return K at a target, with one row per input.

        Raises
        ------
        ModelError
            If the target is no steady state, or the plant cannot be stabilised there.
        """
        law = self._law(as_target(x_target, self.plant))
        return law.loop.K @ law.tangent.basis.T

    def step(self, x: Any, x_target: Any, *, elapsed: float | None = None) -> Command:
        """Return the command for the measured state `x`. The law does not depend on `elapsed`."""
        started = perf_counter()
        x = as_vector(x, "x", self.plant.state_names)
        law = self._law(as_target(x_target, self.plant))
        u = law.input(law.offset(self.plant, x))
        return Command(u, self._dt, 0, "lqr", "optimal", perf_counter() - started)

    def reset(self, last_input: Any = None) -> None:
        """Do nothing, since the law has no memory."""

    def __repr__(self) -> str:
        kind = "continuous" if self._continuous else "discrete"
        return f"Lqr({self.plant.name!r}, {kind}, dt={self._dt:g})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Laws are designed again when needed, since those of older pickles are incomplete.
        vars(self).update(state, _laws={}, _last_loop=None)

    def _law(self, x_f: Array, u_bounds: Bounds | None = None) -> Law:
        """Return the law for a target, under `u_bounds` as well as the LQR's own."""
        return next(law for law in self._design(x_f, u_bounds) if law is not None)

    def _design(self, x_f: Array, u_bounds: Bounds | None) -> Iterator[Law | None]:
        """Yield None wherever the work can pause, and then the law."""
        key = fingerprint(x_f, np.array(self.plant.version), *(u_bounds or ()))
        law = self._laws.get(key)
        if law is None:
            lower, upper = self._u_bounds
            if u_bounds is not None:
                lower, upper = np.maximum(lower, u_bounds[0]), np.minimum(upper, u_bounds[1])
            u_f = self.plant.steady_input(x_f, (lower, upper))
            yield None
            A, B = self.plant.linearize(x_f, u_f)
            yield None
            tangent = Tangent(x_f, self.plant.quaternions)
            loop = self._loop(
                x_f, tangent.restrict(A), tangent.offset(B), tangent.restrict(self._Q)
            )
            law = Law(x_f, u_f, loop, (lower, upper), tangent)
            remember(self._laws, key, law)
        yield law

    def _loop(self, x_f: Array, A: Array, B: Array, Q: Array) -> LinearLoop:
        last = self._last_loop
        if last is None or not last.fits(A, B, Q):
            try:
                last = design_loop(
                    A, B, Q, self._R, self._dt, self._continuous, last, self.plant.dt
                )
            except ModelError as error:
                where = f"{self.plant.name!r} at {x_f.tolist()}"
                raise NoLqrError(f"no LQR stabilises {where}: {error}") from None
            self._last_loop = last
        return last


def as_target(x_target: Any, plant: Plant) -> Array:
    """Return a target that has no free component."""
    x_target = by_label(x_target, "x_target", plant.state_names)
    if x_target is None or (
        isinstance(x_target, list | tuple) and any(value is None for value in x_target)
    ):
        raise ModelError("x_target cannot hold None here: the LQR needs a whole steady state")
    x_f = as_vector(x_target, "x_target", plant.state_names)
    return plant.normalize(x_f) if plant.quaternions else x_f


def require_time_invariant(plant: Plant, user: str) -> None:
    """Refuse a time-varying plant."""
    if plant.time_varying:
        raise ModelError(
            f"{user} needs a plant that does not vary with time, but {plant.name!r} does; "
            "give it a Plant with the time held fixed"
        )


def _sample_time(dt: Any, plant: Plant, continuous: bool) -> float:
    if plant.dt is None:
        return 1e-3 if dt is None else as_positive(dt, "dt")
    if continuous:
        raise ModelError(f"continuous must be False, since {plant.name!r} is discrete")
    steps = 1.0 if dt is None else as_positive(dt, "dt") / plant.dt
    if abs(steps - round(steps)) > 1e-6 * steps:
        raise ModelError(
            f"dt must be a whole multiple of the plant's dt = {plant.dt:g}, not {dt!r}"
        )
    return round(steps) * plant.dt


def fingerprint(*arrays: Array | None) -> bytes:
    """Return a key that changes when any of the arrays does."""
    return b"".join([array.tobytes() for array in arrays if array is not None])


def remember(cache: dict[bytes, Any], key: bytes, value: Any) -> None:
    """Store a value, and drop the oldest so that a moving target cannot fill the memory."""
    if len(cache) >= _REMEMBERED_TARGETS:
        del cache[next(iter(cache))]
    cache[key] = value
