"""Seven problems of COPS 3.0 (Dolan, Moré and Munson, 2004), with their standard starts.

Each is written down by hand as a nonlinear program, with no scale and no derivative given.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import hypergraph
from ...hypergraph.arguments import Array
from . import cops_measurements


class Block(NamedTuple):
    """Vertices, one for each row of `start`. Equal bounds fix a component."""

    start: Array
    lower: Array
    upper: Array


class Term(NamedTuple):
    """Edges of one kind. Each argument is the name of a block, and the row that each edge reads."""

    kind: str
    function: Callable[..., Any]
    arguments: list[tuple[str, Any]]


class Model:
    """A nonlinear program as plain data, so that a peer can be given the same functions."""

    def __init__(self) -> None:
        self.blocks: dict[str, Block] = {}
        self.terms: list[Term] = []

    def variables(
        self, name: str, start: Any, lower: Any = -math.inf, upper: Any = math.inf
    ) -> None:
        """Add a block."""
        start = np.array(start, dtype=float).reshape(len(start), -1)
        self.blocks[name] = Block(start, lower + np.zeros_like(start), upper + np.zeros_like(start))

    def data(self, name: str, values: Any) -> None:
        """Add a block that is fixed as a whole."""
        self.variables(name, values)
        self.fix(name, np.s_[:], self.blocks[name].start)

    def fix(self, name: str, place: Any, values: Any) -> None:
        """Fix some components of a block."""
        for array in self.blocks[name]:
            array[place] = values

    def add(self, kind: str, function: Callable[..., Any], *arguments: tuple[str, Any]) -> None:
        """Add a term. A single row is read by all its edges."""
        rows = np.broadcast_arrays(*(np.atleast_1d(row) for _, row in arguments))
        names = [name for name, _ in arguments]
        self.terms.append(Term(kind, function, list(zip(names, rows, strict=True))))

    def build(self) -> hypergraph.Graph:
        """Return the program as a graph."""
        graph = hypergraph.Graph()
        vertices = {
            name: graph.add_vertices(name, start, lower, upper, fixed=lower == upper)
            for name, (start, lower, upper) in self.blocks.items()
        }
        for kind, function, arguments in self.terms:
            read = [vertices[name][rows] for name, rows in arguments]
            graph.add_edges(getattr(hypergraph, kind)(function), *read)
        return graph


def camshape(n: int) -> Model:
    """Maximise the valve's opening over the n radii of a convex cam of limited curvature."""
    angle = 2 * math.pi / (5 * (n + 1))
    limit = 1.5 * angle

    def convexity(before: Any, radius: Any, after: Any) -> Any:
        return 2 * before * after * math.cos(angle) - radius * (before + after)

    def curvature(radius: Any, after: Any) -> Any:
        return after[0] - radius[0] - limit, radius[0] - after[0] - limit

    model, k = Model(), np.arange(1, n + 2)
    model.variables("r", np.full(n + 3, 1.5), 1, 2)
    model.fix("r", np.s_[:2], 1)
    model.fix("r", -1, 2)
    model.add("inequality", convexity, ("r", k - 1), ("r", k), ("r", k + 1))
    model.add("inequality", convexity, ("r", n + 1), ("r", n + 2), ("r", n + 1))
    model.add("inequality", curvature, ("r", k), ("r", k + 1))
    model.add("cost", lambda radius: -math.pi / n * radius[0], ("r", k[1:]))
    return model


def _add_trapezoids(model: Model, rate: Callable[[Any, Any], Any]) -> None:
    """Link the blocks "x" and "u" by the trapezoidal rule, with the block "step"."""

    def defect(x: Any, u: Any, x_next: Any, u_next: Any, step: Any) -> Any:
        return x_next - x - step[0] / 2 * (np.array(rate(x, u)) + np.array(rate(x_next, u_next)))

    k = np.arange(len(model.blocks["x"].start) - 1)
    model.add("equality", defect, ("x", k), ("u", k), ("x", k + 1), ("u", k + 1), ("step", 0))


def chain(intervals: int) -> Model:
    """Hang a chain of length 4 between the heights 1 and 3, with the least potential energy."""

    def rate(x: Any, slope: Any) -> Any:
        stretch = np.sqrt(1 + slope[0] ** 2)
        return slope[0], x[0] * stretch, stretch

    model, t = Model(), np.linspace(0, 1, intervals + 1)
    slope, height = 8 * (t - 0.25), 8 * t * (t / 2 - 0.25) + 1
    model.variables("x", np.c_[height, height * slope, slope])
    model.variables("u", slope)
    model.data("step", [1 / intervals])
    model.fix("x", 0, (1, 0, 0))
    model.fix("x", np.s_[-1, ::2], (3, 4))
    _add_trapezoids(model, rate)
    model.add("cost", lambda x: x[1], ("x", intervals))
    return model


def rocket(intervals: int) -> Model:
    """Maximise the height of Goddard's rocket, whose states are height, speed and mass."""

    def rate(x: Any, thrust: Any) -> Any:
        drag = 310 * x[1] ** 2 * np.exp(-500 * (x[0] - 1))
        return x[1], (thrust[0] - drag) / x[2] - 1 / x[0] ** 2, -2 * thrust[0]

    model, t = Model(), np.linspace(0, 1, intervals + 1)
    start = np.c_[np.ones_like(t), t * (1 - t), 1 - 0.4 * t]
    model.variables("x", start, (1, 0, 0.6), (math.inf, math.inf, 1))
    model.variables("u", np.full_like(t, 1.75), 0, 3.5)
    model.variables("step", [1 / intervals], 0)
    model.fix("x", 0, (1, 0, 1))
    model.fix("x", (-1, 2), 0.6)
    _add_trapezoids(model, rate)
    model.add("cost", lambda x: -x[0], ("x", intervals))
    return model


class Fit(NamedTuple):
    """The estimation of the rates in a differential equation, by Gauss collocation."""

    rate: Callable[[Any, Any], Any]
    measurements: Any
    points: int  # of collocation, in each interval
    guess: tuple[float, ...]  # of the parameters
    first_state: tuple[float, ...] | None  # None if it is estimated too
    state_guess: float | None = None  # None for the next measurement

    def __call__(self, intervals: int, lifted: bool = False) -> Model:
        """Write the program. If `lifted`, the states and slopes at the points are variables too.

        An interval has its first state "v", and the derivatives "w" of its polynomial there.
        """
        table = np.array(self.measurements, dtype=float)
        times, measured = table[:, 0], table[:, 1:]
        states, step, k = measured.shape[1], times[-1] / intervals, np.arange(intervals)
        holder = np.minimum(times // step, intervals - 1).astype(int)
        start = measured[np.searchsorted(holder, k)]
        if self.state_guess is not None:
            start[:] = self.state_guess

        model = Model()
        model.variables("parameters", [self.guess], 0)
        model.variables("v", start)
        model.variables("w", np.zeros((intervals, self.points * states)))
        if self.first_state is not None:
            model.fix("v", 0, self.first_state)
        model.data("measured", measured)
        model.data("share", times / step - holder)
        orders = range(self.points)

        def state(v: Any, w: Any, share: Any) -> Any:
            rows = w.reshape(self.points, states)
            return v + step * sum(
                rows[j] * share ** (j + 1) / math.factorial(j + 1) for j in orders
            )

        def slope(w: Any, share: float) -> Any:
            rows = w.reshape(self.points, states)
            return sum(rows[j] * share**j / math.factorial(j) for j in orders)

        def misfit(v: Any, w: Any, share: Any, measured: Any) -> Any:
            return state(v, w, share) - measured

        def continuity(v: Any, w: Any, v_next: Any) -> Any:
            return state(v, w, 1.0) - v_next

        each = np.arange(len(times))
        seen = ("v", holder), ("w", holder), ("share", each), ("measured", each)
        model.add("least_squares", misfit, *seen)
        model.add("equality", continuity, ("v", k[:-1]), ("w", k[:-1]), ("v", k[1:]))
        shares = (np.polynomial.legendre.leggauss(self.points)[0] + 1) / 2
        for j, share in enumerate(shares.tolist()):
            self._collocate(model, state, slope, share, str(j) if lifted else "")
        return model

    def _collocate(self, model: Model, state: Any, slope: Any, share: float, lifted: str) -> None:
        """Make the equation hold at one share of each interval."""
        rate, start = self.rate, model.blocks["v"].start
        k = np.arange(len(start))
        v, w, parameters = ("v", k), ("w", k), ("parameters", 0)
        if not lifted:

            def defect(v: Any, w: Any, p: Any) -> Any:
                return slope(w, share) - np.array(rate(state(v, w, share), p))

            model.add("equality", defect, v, w, parameters)
            return
        x, dx = (f"state {lifted}", k), (f"slope {lifted}", k)
        model.variables(x[0], start)
        model.variables(dx[0], 0 * start)
        model.add("equality", lambda x, v, w: x - state(v, w, share), x, v, w)
        model.add("equality", lambda dx, w: dx - slope(w, share), dx, w)
        model.add("equality", lambda dx, x, p: dx - np.array(rate(x, p)), dx, x, parameters)


def _cracking(y: Any, p: Any) -> Any:
    return -(p[0] + p[2]) * y[0] ** 2, p[0] * y[0] ** 2 - p[1] * y[1]


def _conversion(y: Any, p: Any) -> Any:
    share = p[0] * y[0] / ((p[1] + p[4]) * y[0] + y[1])
    return (
        share * y[1] - (2 * p[1] + p[2] + p[3]) * y[0],
        share * (p[1] * y[0] - y[1]) + p[2] * y[0],
        share * (y[1] + p[4] * y[0]) + p[3] * y[0],
    )


def _isomerisation(y: Any, p: Any) -> Any:
    dimerised = p[3] * y[2] - p[4] * y[4]
    formed = p[1] * y[0] - p[2] * y[2] - dimerised
    return -(p[0] + p[1]) * y[0], p[0] * y[0], formed, p[2] * y[2], dimerised


def _population(y: Any, p: Any) -> Any:
    """Eight stages of life, with seven rates of growth and then eight of mortality."""
    grown = [0.0, *(p[j] * y[j] for j in range(7)), 0.0]
    return [grown[j] - grown[j + 1] - p[7 + j] * y[j] for j in range(8)]


gasoil = Fit(_cracking, cops_measurements.GASOIL, 4, (0,) * 3, (1, 0))
methanol = Fit(_conversion, cops_measurements.METHANOL, 3, (1,) * 5, (1, 0, 0), 0.001)
pinene = Fit(_isomerisation, cops_measurements.PINENE, 3, (0,) * 5, (100, 0, 0, 0, 0))
marine = Fit(_population, cops_measurements.MARINE, 1, (0,) * 15, None)


class Entry(NamedTuple):
    """A problem, its published sizes, and the published optimum at the first of them."""

    model: Any  # makes the `Model` of a size
    sizes: tuple[int, ...]
    optimum: float


PROBLEMS = {
    "camshape": Entry(camshape, (800, 1000, 1200), -4.27427),
    "chain": Entry(chain, (200, 400, 800), 5.06891),
    "rocket": Entry(rocket, (400, 800, 1600), -1.01283),
    "gasoil": Entry(gasoil, (100, 200, 400), 5.2366e-3),
    "methanol": Entry(methanol, (100, 200, 400), 9.02229e-3),
    "pinene": Entry(pinene, (100, 200, 400), 19.8721),
    "marine": Entry(marine, (100, 200, 400), 1.97462e7),
}
