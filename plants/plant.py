"""A continuous-time plant, made from a plain Python function."""

from __future__ import annotations

import numbers
import pickle
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..hypergraph.arguments import Array, as_array, as_bounds, as_count, as_positive, as_vector
from ..hypergraph.errors import ModelError
from .equilibrium import steady_input
from .integration import integrate, respond
from .linearization import jacobian

MAX_COMPONENTS = 10_000


class Plant:
    """The system x' = f(x, u).

    Parameters
    ----------
    function : callable
        ``f(x, u)``, or ``f(x, u, p)`` if `params` is given. It receives 1-D arrays and returns
        one rate per state, as a scalar, tuple, list or array.
    states, inputs : int or sequence of str
        A count, up to 10,000, or the names. Counts give the names x1, x2, ... and u1, u2, ...
    params : array_like, optional
        The values of p. They can change later without recompilation.
    angles : sequence of int or str
        The states with period 2 pi, by index or name.
    name : str, optional
        Defaults to the function's name.

    Examples
    --------
    >>> cart = Plant(lambda x, u: (x[1], u[0]), ["position", "speed"], ["force"])
    >>> cart([0, 2], [1])
    array([2., 1.])
    """

    def __init__(
        self,
        function: Callable[..., Any],
        states: int | Sequence[str],
        inputs: int | Sequence[str],
        *,
        params: Any = None,
        angles: Iterable[int | str] = (),
        name: str | None = None,
    ) -> None:
        if not callable(function):
            raise ModelError(f"function must be callable as f(x, u), not {function!r}")
        self.function = function
        self.name = _function_name(function) if name is None else str(name)
        self.state_names = _names(states, "states", "x")
        self.input_names = _names(inputs, "inputs", "u")
        self.n_states = len(self.state_names)
        self.n_inputs = len(self.input_names)
        self.angles = _angle_indices(angles, self.state_names)
        self._params = None if params is None else as_vector(params, "params")

    @property
    def params(self) -> Array | None:
        """The values of p, or None. Assign new ones of the same length, or edit them in place."""
        return self._params

    @params.setter
    def params(self, values: Any) -> None:
        if self._params is None:
            raise ModelError(f"the plant {self.name!r} was made without params")
        self._params = as_vector(values, "params", self._params.size)

    def __call__(self, x: Any, u: Any) -> Array:
        """Return f(x, u) as a 1-D array."""
        return self._rate(*self._point(x, u))

    def difference(self, x: Any, y: Any) -> Array:
        """Return x - y, with angles wrapped into [-pi, pi].

        Either argument may hold many states, one per column. NaN passes through.
        """
        first, second = self._columns(x, "x"), self._columns(y, "y")
        try:
            gap = (first.T - second.T).T
        except ValueError:
            raise ModelError(f"x {first.shape} and y {second.shape} differ in shape") from None
        for index in self.angles:
            gap[index] -= 2 * np.pi * np.rint(gap[index] / (2 * np.pi))
        return gap

    def advance(self, x: Any, u: Any, dt: float) -> Array:
        """Return the state after holding `u` for `dt`, as accurately as `simulate`."""
        x, u = self._point(x, u)
        dt = as_positive(dt, "dt", zero=True)
        return integrate(self, x, u, np.array([0.0, dt]))[:, -1]

    def simulate(self, x_start: Any, time: Any, inputs: Any, *, at: Any = None) -> Array:
        """Integrate the plant under piecewise-constant inputs.

        The relative tolerance is 1e-9. Stiff plants work too.

        Parameters
        ----------
        x_start : array_like
            The state at ``time[0]``.
        time : array_like, shape (N + 1,)
            The grid, in rising order.
        inputs : array_like, shape (n_inputs, N)
            Column k acts from ``time[k]`` to ``time[k + 1]``. A single column acts throughout.
        at : array_like, optional
            The times at which to return the state, anywhere within the grid. Defaults to `time`.

        Returns
        -------
        ndarray, shape (n_states, len(at))

        Raises
        ------
        ModelError
            If the function fails or the state escapes to infinity.
        """
        x_start = as_vector(x_start, "x_start", self.n_states)
        time = as_vector(time, "time")
        if time.size == 0 or (np.diff(time) < 0).any():
            raise ModelError(f"time must be a grid in rising order, but is {time}")
        inputs = self._input_table(inputs, time.size - 1)
        at = time if at is None else as_vector(at, "at")
        rounding = 1e-12 * np.abs(time).max()
        if (at < time[0] - rounding).any() or (at > time[-1] + rounding).any():
            raise ModelError(f"at must lie within time, from {time[0]:g} to {time[-1]:g}")
        return respond(self, x_start, time, inputs, np.clip(at, time[0], time[-1]))

    def linearize(self, x: Any, u: Any) -> tuple[Array, Array]:
        """Return A = df/dx and B = df/du at a point, by extrapolated differences."""
        x, u = self._point(x, u)
        n = self.n_states
        self._finite_rate(x, u)
        both = jacobian(lambda z: self._rate(z[:n], z[n:]), np.concatenate([x, u]))
        if not np.isfinite(both).all():
            raise ModelError(f"{self._describe(x, u)} has no finite derivative")
        return both[:, :n], both[:, n:]

    def steady_input(self, x: Any, u_bounds: Any = None) -> Array:
        """Return the input of least norm that holds the plant at `x`.

        If f is nonlinear in u, the norm is least among nearby inputs.

        Raises
        ------
        ModelError
            If no input within `u_bounds` makes f(x, u) zero.
        """
        x = as_vector(x, "x", self.n_states)
        return steady_input(self, x, *as_bounds(u_bounds, "u_bounds", self.n_inputs))

    def __repr__(self) -> str:
        text = f"{self.name!r}, states={list(self.state_names)}, inputs={list(self.input_names)}"
        if self._params is not None:
            text += f", params={self._params.tolist()}"
        if self.angles:
            text += f", angles={list(self.angles)}"
        return f"Plant({text})"

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # Plain pickle cannot store lambdas and closures.

        return {**self.__dict__, "function": cloudpickle.dumps(self.function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, function=pickle.loads(state["function"]))

    def _point(self, x: Any, u: Any) -> tuple[Array, Array]:
        return as_vector(x, "x", self.n_states), as_vector(u, "u", self.n_inputs)

    def _rate(self, x: Array, u: Array) -> Array:
        """Evaluate f for clean arguments. It gets copies, since it may write to them."""
        try:
            if self._params is None:
                result = self.function(x.copy(), u.copy())
            else:
                result = self.function(x.copy(), u.copy(), self._params.copy())
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ModelError(f"{self._describe(x, u)} raised {cause}") from error
        rate = _flatten(result)
        if rate is None:
            raise ModelError(f"{self._describe(x, u)} returned {result!r}, not real numbers")
        if rate.size != self.n_states:
            raise ModelError(
                f"{self._describe(x, u)} returned a result of length {rate.size}, "
                f"but the plant has {self.n_states} states"
            )
        return rate

    def _finite_rate(self, x: Array, u: Array) -> Array:
        with np.errstate(all="ignore"):
            rate = self._rate(x, u)
        if not np.isfinite(rate).all():
            raise ModelError(f"{self._describe(x, u)} returned NaN or inf: {rate.tolist()}")
        return rate

    def _describe(self, x: Array, u: Array) -> str:
        values = f"x={x.tolist()}, u={u.tolist()}"
        if self._params is not None:
            values += f", p={self._params.tolist()}"
        return f"the dynamics {_function_name(self.function)}({values})"

    def _columns(self, value: Any, name: str) -> Array:
        try:
            array = np.array(value, dtype=np.float64, copy=None, ndmin=1)
        except (TypeError, ValueError):
            raise ModelError(f"{name} must hold real numbers, not {value!r}") from None
        if len(array) != self.n_states:
            raise ModelError(f"{name} must have {self.n_states} rows, not the shape {array.shape}")
        return array

    def _input_table(self, inputs: Any, intervals: int) -> Array:
        table = as_array(inputs, "inputs")
        shape = (self.n_inputs, intervals)
        if not np.isfinite(table).all():
            raise ModelError("inputs must be finite")
        if table.shape == shape or (self.n_inputs == 1 and table.shape == (intervals,)):
            return table.reshape(shape)
        if table.size == self.n_inputs:
            return np.broadcast_to(table.reshape(-1, 1), shape)
        raise ModelError(
            f"inputs must have the shape {shape}, one column per interval, not {table.shape}"
        )


def _function_name(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _flatten(result: Any) -> Array | None:
    """Return a function's result as a vector, or None if it is not made of real numbers."""
    try:
        array = np.array(result)
    except ValueError:  # A mix of scalars and arrays, such as (x[1], u).
        parts = [_flatten(part) for part in result]
        vectors = [part for part in parts if part is not None]
        return np.concatenate(vectors) if len(vectors) == len(parts) else None
    if array.dtype.kind not in "fiub":
        return None
    return array.astype(np.float64, copy=False).ravel()


def _names(value: Any, argument: str, letter: str) -> tuple[str, ...]:
    if isinstance(value, numbers.Real):
        return tuple(
            f"{letter}{i + 1}" for i in range(as_count(value, argument, 1, MAX_COMPONENTS))
        )
    names = tuple(value) if np.iterable(value) and not isinstance(value, str | set) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{argument} must be a count or a list of names, not {value!r}")
    as_count(len(names), f"the number of {argument}", 1, MAX_COMPONENTS)
    if len(set(names)) < len(names):
        raise ModelError(f"the names of {argument} must differ, but are {list(names)}")
    return tuple(str(name) for name in names)


def _angle_indices(angles: Any, names: tuple[str, ...]) -> tuple[int, ...]:
    if angles is None:
        return ()
    if isinstance(angles, str) or not np.iterable(angles):
        angles = [angles]
    indices = set()
    for angle in angles:
        if isinstance(angle, str) and angle in names:
            indices.add(names.index(angle))
        elif (
            isinstance(angle, numbers.Real)
            and not isinstance(angle, bool)
            and angle in range(len(names))
        ):
            indices.add(as_count(angle, "angles", 0))
        else:
            raise ModelError(
                f"angles must hold indices from 0 to {len(names) - 1} or names "
                f"from {list(names)}, not {angle!r}"
            )
    return tuple(sorted(indices))
