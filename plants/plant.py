"""A plant, made from a plain Python function."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..hypergraph import Graph, equality
from ..hypergraph.arguments import Array, as_array, as_bounds, as_count, as_positive, as_vector
from ..hypergraph.errors import ModelError
from ..hypergraph.kernels.function import Function, adapted
from ..hypergraph.kernels.implicit import Root
from .completion import Completion
from .dynamics import Dynamics, function_name
from .equilibrium import Motion, steady_input
from .integration import hold, respond
from .linearization import jacobian
from .names import as_indices, as_names, as_quaternions
from .version import ReadValues

# Problems and controllers are built on these, and could not follow a change.
_FIXED = ("n_states", "n_inputs", "angles", "quaternions", "time_varying", "dt")
_MOST_ALGEBRAIC = 200
_FUNCTIONS = ("function", "jacobian", "_whole_jacobian")


class Plant:
    """The system x' = f(x, u), or x[k + 1] = f(x[k], u[k]).

    Parameters
    ----------
    function : callable
        ``f(x, u)``, or ``f(x, u, p)`` if `params` is given. It receives 1-D arrays and returns
        one rate per state, as a scalar, tuple, list or array. It may also be a CasADi function or
        a torch module.
    states, inputs : int or sequence of str
        A count, up to 10,000, or the names. Counts give the names x1, x2, ... and u1, u2, ...
        A plant may have 0 inputs; f then gets an empty u.
    jacobian : callable, optional
        Takes the same arguments, and returns ``(A, B)``: the derivatives by x and by u. It is used
        if `function` cannot be traced.
    algebraic : int or sequence of str
        The count, up to 200, or the names of algebraic states z. The function is then
        ``f(x, z, u)``.
    residual : callable, optional
        Takes the same arguments, and is zero for consistent z. It must determine z: index 1.
    z_guess : array_like, optional
        Where the search for z begins, which also chooses among several roots; zero by default.
    params : array_like, optional
        The values of p. They can change later without recompilation.
    angles : sequence of int or str
        The states with period 2 pi, by index or name.
    quaternions : sequence of int or str
        The first state of each unit quaternion, by index or name. Its scalar part may come first
        or last.
    time_varying : bool
        Whether the function takes the time first: ``f(t, x, u)`` or ``f(t, x, u, p)``.
    dt : float, optional
        The sample time of a discrete-time plant, whose function returns the next state.
    name : str, optional
        Defaults to the function's name.

    Examples
    --------
    >>> cart = Plant(lambda x, u: (x[1], u[0]), ["position", "speed"], ["force"])
    >>> cart([0, 2], [1])
    array([2., 1.])
    """

    time_varying: bool = False
    dt: float | None = None
    quaternions: tuple[int, ...] = ()
    jacobian: Callable[..., Any] | None = None
    algebraic_names: tuple[str, ...] = ()
    _root: Root | None = None
    _whole_jacobian: Callable[..., Any] | None = None  # by all arguments, from CasADi or torch
    _read_values: ReadValues | None = None
    _version: tuple[int, Any] = 0, None

    def __init__(
        self,
        function: Callable[..., Any],
        states: int | Sequence[str],
        inputs: int | Sequence[str],
        *,
        jacobian: Callable[..., Any] | None = None,
        algebraic: int | Sequence[str] = 0,
        residual: Callable[..., Any] | None = None,
        z_guess: Any = None,
        params: Any = None,
        angles: Iterable[int | str] = (),
        quaternions: Iterable[int | str] = (),
        time_varying: bool = False,
        dt: float | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(function):
            raise ModelError(f"function must be callable as f(x, u), not {function!r}")
        if not isinstance(time_varying, bool | np.bool_):
            raise ModelError(f"time_varying must be True or False, not {time_varying!r}")
        if jacobian is not None and not callable(jacobian):
            raise ModelError(f"jacobian must be callable, and return (A, B), not {jacobian!r}")
        function, whole = adapted(function)
        self.algebraic_names = as_names(algebraic, "algebraic", "z", least=0)
        if self.algebraic_names or residual is not None or z_guess is not None:
            if jacobian is not None:
                raise ModelError("jacobian cannot be given for a plant with algebraic states")
            self._root = _as_root(self.algebraic_names, residual, z_guess, 1 + bool(time_varying))
            function, whole = _reduced(function, self._root, 1 + bool(time_varying)), None
        self.function, self.jacobian, self._whole_jacobian = function, jacobian, whole
        self.time_varying = bool(time_varying)
        self.dt = None if dt is None else as_positive(dt, "dt")
        self.name = function_name(function) if name is None else str(name)
        self.state_names = as_names(states, "states", "x")
        self.input_names = as_names(inputs, "inputs", "u", least=0)
        self.n_states = len(self.state_names)
        self.n_inputs = len(self.input_names)
        self.angles = as_indices(angles, "angles", self.state_names)
        self.quaternions = as_quaternions(quaternions, self.state_names, self.angles)
        self._params = None if params is None else as_vector(params, "params")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) and name in _FIXED + _FUNCTIONS:
            raise AttributeError(f"the {name} of a plant cannot be assigned; make a new Plant")
        if name in vars(self) and name in ("state_names", "input_names"):
            count = len(vars(self)[name])
            value = as_names(value, name, "x" if name == "state_names" else "u", least=0)
            if len(value) != count:
                raise ModelError(f"{name} must hold {count} names, not {len(value)}")
        super().__setattr__(name, value)

    @property
    def version(self) -> int:
        """A number that rises whenever the model has changed.

        It follows `params`, and the values that the function reads from objects, lists and dicts.
        """
        if self._read_values is None:
            self._read_values = ReadValues(self.function, sample_arguments(self))
        params = None if self.params is None else self.params.tobytes()
        state = params, self._read_values.state()
        number, seen = self._version
        if state != seen:
            number += 1
            self._version = number, state
        return number

    @property
    def params(self) -> Array | None:
        """The values of p, or None. Assign new ones of the same length, or edit them in place."""
        return self._params

    @params.setter
    def params(self, values: Any) -> None:
        if self._params is None:
            raise ModelError(f"the plant {self.name!r} was made without params")
        self._params = as_vector(values, "params", self._params.size)

    def with_params(self, params: Any) -> Plant:
        """Return a twin that shares the function, and has other values of p; None copies them."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        if params is not None:
            twin.params = params
        elif self._params is not None:
            twin._params = self._params.copy()
        return twin

    def __call__(self, x: Any, u: Any, t: float = 0.0) -> Array:
        """Return f as a 1-D array: the rates, or the next state in discrete time."""
        return dynamics_of(self)(*self._point(x, u), as_time(t))

    def algebraic(self, x: Any, u: Any, t: float = 0.0) -> Array:
        """Return the algebraic states that are consistent with a state and an input."""
        arguments = *[as_time(t)] * self.time_varying, *self._point(x, u)
        params = () if self.params is None else (self.params,)
        return self._root(*arguments, *params) if self._root else np.zeros(0)

    def normalize(self, x: Any) -> Array:
        """Return a copy of x whose quaternions have unit length.

        x may hold many states, one per column. A quaternion with a NaN is left as it is.
        """
        x = self._columns(x, "x").copy()
        for start in self.quaternions:
            quaternion = x[start : start + 4]
            length = np.sqrt((quaternion * quaternion).sum(axis=0))
            if (length == 0).any():
                names = ", ".join(self.state_names[start : start + 4])
                raise ModelError(f"the quaternion ({names}) must have unit length, but is zero")
            quaternion /= np.where(np.isnan(length), 1.0, length)
        return x

    def nearest(self, x: Any, to: Any) -> Array:
        """Return the same state as x, written to be nearest to `to`.

        Angles move by whole turns, and quaternions may change sign. Either argument may hold many
        states, one per column. NaN in x passes through, and NaN in `to` moves nothing.
        """
        x, to = self._pair(x, to, "to")
        moved = x + np.zeros_like(to)
        for index in self.angles:
            turns = np.rint((to[index] - x[index]) / math.tau)
            moved[index] += math.tau * np.where(np.isnan(turns), 0.0, turns)
        for start in self.quaternions:
            part = slice(start, start + 4)
            moved[part] *= np.where(np.nansum(x[part] * to[part], axis=0) < 0, -1.0, 1.0)
        return moved

    def difference(self, x: Any, y: Any) -> Array:
        """Return x - y, with angles and quaternions taken the shorter way round.

        Either argument may hold many states, one per column. NaN passes through.
        """
        x, y = self._pair(x, y, "y")
        return (self.nearest(x, y) if self.angles or self.quaternions else x) - y

    def advance(self, x: Any, u: Any, dt: float, t: float = 0.0) -> Array:
        """Return the state after holding `u` from `t` for `dt`, as accurately as `simulate`.

        A discrete plant takes as many whole steps as fit into `dt`.
        """
        x, u = self._point(x, u)
        dt, t = as_positive(dt, "dt", zero=True), as_time(t)
        if self.quaternions:
            x = self.normalize(x)
        x = hold(dynamics_of(self), x, u, t, np.array([0.0, dt]))[:, -1]
        return self.normalize(x) if self.quaternions else x

    def simulate(self, x_start: Any, time: Any, inputs: Any, *, at: Any = None) -> Array:
        """Integrate the plant under piecewise-constant inputs.

        The relative tolerance is 1e-9. Stiff plants work too. A discrete plant steps every `dt`
        from ``time[0]``, with the input that acts then, and holds its state between steps.

        Parameters
        ----------
        x_start : array_like
            The state at ``time[0]``.
        time : array_like, shape (N + 1,)
            The grid, in rising order. A time-varying plant sees these times.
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
        x_start = self.normalize(as_vector(x_start, "x_start", self.state_names))
        time = as_vector(time, "time")
        if time.size == 0 or (np.diff(time) < 0).any():
            raise ModelError(f"time must be a grid in rising order, but is {time}")
        inputs = self._input_table(inputs, time.size - 1)
        at = time if at is None else as_vector(at, "at")
        rounding = 1e-12 * np.abs(time).max()
        if (at < time[0] - rounding).any() or (at > time[-1] + rounding).any():
            raise ModelError(f"at must lie within time, from {time[0]:g} to {time[-1]:g}")
        at = np.clip(at, time[0], time[-1])
        return self.normalize(respond(dynamics_of(self), x_start, time, inputs, at))

    def linearize(self, x: Any, u: Any, t: float = 0.0) -> tuple[Array, Array]:
        """Return A = df/dx and B = df/du at a point, by extrapolated differences.

        For a discrete plant, these are the matrices of x[k + 1] = A x[k] + B u[k].
        """
        x, u = self._point(x, u)
        f, n, t = dynamics_of(self), self.n_states, as_time(t)
        f.finite(x, u, t)
        both = jacobian(lambda z: f(z[:n], z[n:], t), np.concatenate([x, u]))
        if not np.isfinite(both).all():
            raise ModelError(f"{f.describe(x, u, t)} has no finite derivative")
        return both[:, :n], both[:, n:]

    def steady_input(self, x: Any, u_bounds: Any = None, t: float = 0.0) -> Array:
        """Return the input of least norm that holds the plant at `x`, at the time `t`.

        If f is nonlinear in u, the norm is least among nearby inputs.

        Raises
        ------
        ModelError
            If the state moves under every input within `u_bounds`.
        """
        x = self.normalize(as_vector(x, "x", self.state_names))
        lower, upper = as_bounds(u_bounds, "u_bounds", self.n_inputs)
        return steady_input(Motion(dynamics_of(self), as_time(t)), x, lower, upper)

    def steady_state(
        self, x: Any, u_bounds: Any = None, near: Any = None, t: float = 0.0
    ) -> tuple[Array, Array]:
        """Return a whole steady state and its input, given some of its components.

        A free state on which nothing depends, like the distance that a car has travelled, rests
        only if it can. Among many answers, that with the least input nearby is taken.

        Parameters
        ----------
        x : array_like
            The state, with None or NaN for each component that is to be found.
        u_bounds : (lower, upper), optional
            The bounds of the input.
        near : array_like, optional
            A state at which the search begins; zero by default.
        t : float
            The time, for a time-varying plant.

        Raises
        ------
        ModelError
            If none is found.
        """
        x = self.normalize(as_partial(x, "x", self.n_states))
        free = np.isnan(x)
        if not free.any():
            return x, self.steady_input(x, u_bounds, t)
        near = np.zeros(x.size) if near is None else as_vector(near, "near", x.size)
        unbounded = as_bounds(None, "x_bounds", x.size)
        lower, upper = np.hstack([unbounded, as_bounds(u_bounds, "u_bounds", self.n_inputs)])
        motion = Motion(dynamics_of(self), as_time(t))
        rest = Completion(free, lower, upper, self.quaternions)(motion.at_points, x, near)
        state, u = rest.point[: x.size], rest.point[x.size :]
        if not rest.holds:
            left = motion.describe(state, u, rest.moving[: x.size])
            raise ModelError(
                f"no steady state of {self.name!r} was found for {x.tolist()}: the best, "
                f"x = {state.tolist()} with u = {u.tolist()}, leaves "
                f"{left or 'a quaternion off unit length'}"
            )
        return state, u

    def __repr__(self) -> str:
        text = f"{self.name!r}, states={list(self.state_names)}, inputs={list(self.input_names)}"
        if self._params is not None:
            text += f", params={self._params.tolist()}"
        if self.angles:
            text += f", angles={list(self.angles)}"
        if self.quaternions:
            text += f", quaternions={list(self.quaternions)}"
        if self.time_varying:
            text += ", time_varying=True"
        if self.dt is not None:
            text += f", dt={self.dt:g}"
        return f"Plant({text})"

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # Plain pickle cannot store lambdas and closures.

        state = vars(self) | {key: cloudpickle.dumps(getattr(self, key)) for key in _FUNCTIONS}
        # The copy's function may read other values, so its first version is a new one.
        return state | {"_read_values": None, "_version": (self._version[0], None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, **{k: pickle.loads(state[k]) for k in _FUNCTIONS if k in state})

    def _example_graph(self) -> Graph:
        """Return a graph whose one edge is the function at a sample of x and u."""
        sample, first, f = sample_arguments(self)[0], self.time_varying, function_of(self)
        before, after, slopes = sample[:first], sample[first + 2 :], self.jacobian

        def jacobian(x: Array, u: Array) -> Array:
            assert slopes is not None
            return np.column_stack(slopes(*before, x, u, *after))

        count = self.n_inputs
        graph, edge = (
            Graph(),
            equality(
                lambda x, u: f(*before, x, u[:count], *after),
                jacobian=jacobian if slopes and count else None,
                name="dynamics",
            ),
        )
        x, u = sample[first : first + 2]
        graph.add_edge(edge, graph.add_vertex("x", x), graph.add_vertex("u", u if len(u) else [0]))
        return graph

    def _point(self, x: Any, u: Any) -> tuple[Array, Array]:
        return as_vector(x, "x", self.state_names), as_vector(u, "u", self.input_names)

    def _pair(self, x: Any, other: Any, name: str) -> tuple[Array, Array]:
        """Check two arrays of states, and give a single state the axes to pair with many."""
        first, second = self._columns(x, "x"), self._columns(other, name)
        if first.shape == second.shape:
            return first, second
        try:
            first, second = np.broadcast_arrays(first.T, second.T)
        except ValueError:
            raise ModelError(f"x {first.shape} and {name} {second.shape} differ in shape") from None
        return first.T, second.T

    def _columns(self, value: Any, name: str) -> Array:
        try:
            array = np.array(value, dtype=np.float64, copy=None, ndmin=1)
        except (TypeError, ValueError):
            raise ModelError(f"{name} must hold real numbers, not {value!r}") from None
        if len(array) != self.n_states:
            raise ModelError(f"{name} must have {self.n_states} rows, not the shape {array.shape}")
        return array

    def _input_table(self, inputs: Any, intervals: int) -> Array:
        table = as_array([] if inputs is None and not self.n_inputs else inputs, "inputs")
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


def _as_root(names: tuple[str, ...], residual: Any, guess: Any, place: int) -> Root:
    as_count(len(names), "algebraic", 1, _MOST_ALGEBRAIC)
    if not callable(residual):
        raise ModelError(f"residual must be callable as g(x, z, u), not {residual!r}")
    guess = as_vector(0.0 if guess is None else guess, "z_guess", names, broadcast=True)
    return Root(residual, place, guess)


def _reduced(function: Callable[..., Any], root: Root, place: int) -> Callable[..., Any]:
    """Return the dynamics as a function of the arguments other than z."""
    inner = Function(function)

    def reduced(*given: Any) -> Any:
        return inner(*given[:place], root(*given), *given[place:])

    reduced.__name__ = inner.name
    return reduced


def root_of(plant: Plant, reader: str) -> Root:
    """Return the function that gives a plant's algebraic states."""
    if plant._root is None:
        raise ModelError(f"{reader} reads stage.z, but {plant.name!r} has no algebraic states")
    return plant._root


def dynamics_of(plant: Plant) -> Dynamics:
    """Return the plant's function with its present params, for arguments that need no checks."""
    return Dynamics(
        plant.function, plant.params, plant.time_varying, plant.dt, plant.name, plant.state_names
    )


def is_constant(plant: Plant) -> bool:
    """Tell whether a plant's `version` can never change."""
    plant.version  # noqa: B018
    return plant.params is None and bool(plant._read_values and plant._read_values.is_constant)


def function_of(plant: Plant) -> Function:
    """Return the plant's function, frozen now, with all that the plant knows about it."""
    jacobian = plant.jacobian or plant._whole_jacobian
    function = Function(plant.function, jacobian=jacobian, outputs=plant.n_states)
    if plant.jacobian:
        function.differentiated = (1, 2) if plant.time_varying else (0, 1)
    return function


def sample_arguments(plant: Plant) -> list[tuple[Any, ...]]:
    """Return a few sets of arguments for the plant's function, of which it should accept one."""
    before = (0.0,) if plant.time_varying else ()
    after = () if plant.params is None else (plant.params.copy(),)
    n = plant.n_states
    point = np.random.default_rng(0).uniform(0.3, 0.9, n + plant.n_inputs)
    return [(*before, size * point[:n], size * point[n:], *after) for size in (1.0, 0.0, 300.0)]


def as_time(t: Any, name: str = "t") -> float:
    """Return a finite time of either sign."""
    return t if type(t) is float and math.isfinite(t) else float(as_vector(t, name, 1)[0])


def as_partial(value: Any, name: str, size: int | None) -> Array:
    """Return a vector with NaN for each component that is given as None or NaN."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.shape == (size,):
        if not np.count_nonzero(np.isinf(value)):
            return value.copy()
    elif isinstance(value, list | tuple | np.ndarray | float):
        value = _none_for_nan(value.tolist() if isinstance(value, np.ndarray) else value)
    return as_vector(value, name, size, missing=math.nan)


def _none_for_nan(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_none_for_nan(item) for item in value]
    return None if isinstance(value, float | np.floating) and math.isnan(value) else value
