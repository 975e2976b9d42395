"""Find quantities that the dynamics conserve, and the components of a target that they imply.

If g(x) is conserved, as the norm of a quaternion is, a target that fixes all of its arguments has
one constraint too many. An integrator conserves g only nearly, so a solver would bend the whole
plan to steer that error. One component per quantity is therefore left free within a box.

The quantities are sought among sums of products of the states, and of their sines and cosines.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, Mask
from ..problem.phase import Phase
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from .line import anchors

# With more products than this, a lower degree is used. The time grows with the third power.
_MOST_PRODUCTS = 350
_NULL, _RANK, _FAINT, _CANCELLED = 1e-11, 1e-6, 1e-12, 1e-4
# Most samples lie near the ends. The others are so much further out, beyond any dead zone.
_REACHES = (1.0, 1.0, 1.0, 1.0, 30.0, 1000.0)
# Sums that were found in one box serve for a target within so many times its size.
_COVERED = 10.0
# A target may lie off the manifold by this share of its size, as one typed to four digits does.
_DIGITS = 1e-3
_TINY = 1e-30


class _Products:
    """Products of up to three factors, as functions of a state."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.centre, self.size = (lower + upper) / 2, np.maximum((upper - lower) / 2, _TINY)
        n = len(lower)
        # Over a short range, a sine could not be told from a polynomial.
        self._turning = np.flatnonzero(self.size >= 1)
        count, pick = n + 2 * len(self._turning), itertools.combinations_with_replacement
        # Factor 0 is the number 1. The square of a cosine follows from that of the sine.
        cosines = range(n + len(self._turning) + 1, count + 1)
        chosen = [(0, 0, i) for i in range(1, n + 1)]
        for more in (
            ((0, *pair) for pair in pick(range(1, n + 1), 2)),
            pick(range(1, n + 1), 3),
            ((0, i, j) for i, j in pick(range(count + 1), 2) if j > n and not i == j in cosines),
        ):
            added = list(itertools.islice(more, _MOST_PRODUCTS))
            chosen += added if len(chosen) + len(added) <= _MOST_PRODUCTS else []
        self.factors = np.array(chosen).T

    def __call__(self, x: Array) -> Array:
        """Return a row per product and a column per point. `x` may be complex."""
        turning = x[self._turning]
        scaled = (x - self.centre[:, None]) / self.size[:, None]
        factors = np.vstack([np.ones_like(x[:1]), scaled, np.sin(turning), np.cos(turning)])
        return factors[self.factors].prod(axis=0)

    def along(self, x: Array, direction: Array) -> Array:
        """Return the products' derivatives in a direction, by a complex step."""
        return self(x + 1j * _TINY * direction).imag / _TINY


class Invariants:
    """The conserved quantities that all phases of a problem share."""

    def __init__(self, problem: Problem, ends: Ends) -> None:
        points, (lower, upper) = np.array(anchors(problem, ends)), problem.phases[0].x_bounds
        margin = np.maximum(2.0, 0.2 * np.abs(points).max(axis=0))
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        self._products = _Products(*np.clip([low, high], lower, upper))
        phases = {id(phase.dynamics): phase for phase in problem.phases}.values()
        with np.errstate(all="ignore"):
            changes = [self._changes(phase, ends.t_start) for phase in phases]
            self._weights = _null_space(changes)
            if self:
                near = [self._changes(phase, ends.t_start, points) for phase in phases]
                self._weights = _confirmed(self._weights, np.vstack(near))
        self._reads = self.slopes(self._products.centre + self._products.size / 3).any(axis=0)

    def __bool__(self) -> bool:
        return len(self._weights) > 0

    def covers(self, ends: Ends) -> bool:
        """Tell whether the later points lie near enough to the samples for the sums to hold."""
        distances = np.abs(np.array(ends.points[1:]) - self._products.centre)
        return not (distances > _COVERED * self._products.size)[:, self._reads].any()

    def _changes(self, phase: Phase, t_start: float, near: Array | None = None) -> Array:
        """Return how fast each product changes at random states and inputs, a row for each.

        The states lie between the points `near`, if those are given.
        """
        products, random = self._products, np.random.default_rng(0)
        count = 2 * products.factors.shape[1] + 60
        reach = np.resize(_REACHES, count)

        def draw(centre: Array, size: Array, lower: Array, upper: Array) -> Array:
            corners = centre[:, None] + np.multiply.outer([-1, 1], np.outer(size, reach))
            return random.uniform(*corners.clip(lower[:, None], upper[:, None]))

        x = draw(products.centre, products.size, *phase.x_bounds)
        if near is not None:
            x = random.uniform(near.min(axis=0), near.max(axis=0), x.T.shape).T
        width = phase.u_bounds[1] - phase.u_bounds[0]
        u = draw(phase.resting_input, np.where(np.isinf(width), 1.0, width), *phase.u_bounds)
        try:
            rates = phase.rates(x, u, t_start + reach * random.random(count))
        except ModelError:  # The graph reports this, with the stage and the user's own values.
            return np.empty((0, products.factors.shape[1]))
        if phase.plant.dt is None:
            rows = products.along(x, rates).T
        else:
            rows = (products(x + phase.plant.dt * rates) - products(x)).T
        return rows[np.isfinite(rows).all(axis=1)]

    def values(self, x: Array) -> Array:
        """Return the quantities at a state."""
        return self._weights @ self._products(x[:, None])[:, 0]

    def slopes(self, x: Array) -> Array:
        """Return their derivatives, in shares of each state's range."""
        points = x[:, None].repeat(len(x), axis=1)
        return self._weights @ self._products.along(points, np.diag(self._products.size))

    def implied(
        self, point: Array, start: Array | None, name: str, names: tuple[str, ...]
    ) -> Array:
        """Return a point's slack. If it cannot be reached from `start`, refuse it by name."""
        from scipy.linalg import null_space, qr

        size, free, slack = self._products.size, np.isnan(point), np.zeros(len(point))
        fillers = self._products.centre + size * np.random.default_rng(0).random((3, len(point)))
        x = np.where(free, fillers, point)
        # A quantity that reads a free component implies none of the others.
        at_fillers = [self.slopes(one) for one in x]
        touching = np.hstack([one[:, free] for one in at_fillers])
        padded = np.hstack([touching, np.zeros((len(touching), 1))])
        closed = null_space(padded.T, _RANK / max(np.abs(padded).max(), _RANK)).T
        slopes = closed @ at_fillers[0]
        rank = int((np.linalg.svd(slopes, compute_uv=False) > _RANK).sum()) if len(closed) else 0
        if rank and free.any():
            # A quantity's powers can cancel its faint slopes at these points, but not its normal.
            rank = min(rank, *(_directions_without(one, free) for one in at_fillers))
            if np.ptp([closed @ self.values(one) for one in x], axis=0).max() > _RANK:
                return slack
        if not rank:
            return slack
        concerned = np.abs(slopes).max(axis=0) > _RANK
        magnitude = np.abs([x[0], x[0] if start is None else start])[:, concerned].max()
        if start is not None and not np.isnan(start).any():
            gap = closed @ (self.values(start) - self.values(x[0]))
            move = size * np.linalg.lstsq(slopes, gap, _RANK)[0]
            if np.abs(move).max() > _DIGITS * magnitude + 1e-9 * size.max():
                culprits = ", ".join(np.array(names)[np.abs(move) > 0.01 * np.abs(move).max()])
                raise ModelError(
                    f"{name} cannot be reached: the dynamics conserve a function of {culprits}, "
                    "which has another value at x_start"
                )
        for i in qr(slopes, mode="r", pivoting=True)[1][:rank]:
            # The box must exclude the other root, such as the opposite sign of a quaternion.
            slack[i] = 0.5 * (abs(point[i]) if abs(point[i]) > 0.1 * magnitude else magnitude or 1)
        return slack


def _null_space(changes: list[Array]) -> Array:
    """Return the weights of the sums of products that do not change, in orthonormal rows."""
    products = changes[0].shape[1]
    if min(map(len, changes)) < 1.2 * products:
        return np.empty((0, products))
    rows = np.vstack(changes)
    typical = np.median(np.abs(rows), axis=0)
    typical = np.where(typical > 0, typical, np.abs(rows).max(axis=0))
    typical[typical == 0] = 1.0
    rows = rows / typical
    rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1.0)
    triangle = np.linalg.qr(rows, mode="r")
    if np.linalg.svd(triangle, compute_uv=False)[-1] > _NULL:
        return np.empty((0, products))
    _, singular, vectors = np.linalg.svd(triangle)
    null = vectors[singular <= _NULL]
    used = np.abs(null).max(axis=0, initial=0.0) >= 1e-7
    return np.linalg.qr((used * null / typical).T)[0].T * used


def _confirmed(weights: Array, changes: Array) -> Array:
    """Keep the sums whose terms also cancel in the given changes.

    In small units, the wide samples can be so far out that one term of the dynamics hides the rest.
    """
    if len(changes) < len(weights):
        return weights
    sizes = np.linalg.norm(np.abs(changes) @ np.abs(weights).T, axis=0)
    scaled = weights / np.where(sizes > 0, sizes, 1.0)[:, None]
    _, singular, vectors = np.linalg.svd(changes @ scaled.T, full_matrices=False)
    if (holds := singular <= _CANCELLED).all():
        return weights
    return np.linalg.qr((vectors[holds] @ scaled).T)[0].T


def _directions_without(slopes: Array, free: Mask) -> int:
    """Count the independent combinations of the rows that have no slope in the free components."""
    _, singular, vectors = np.linalg.svd(slopes, full_matrices=False)
    normals = vectors[singular > _RANK]
    return len(normals) - int((np.linalg.svd(normals[:, free], compute_uv=False) > _FAINT).sum())


class Redundancy:
    """Gives the ends of one problem their slack. The quantities are sought at the first call."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._plant = problem, problem.phases[0].plant
        self._known: tuple[bytes, Invariants] | None = None
        self._last: tuple[bytes, tuple[Array | None, ...]] = b"", ()
        self._has_none = False

    def relaxed(self, ends: Ends, measured: bool = False) -> Ends:
        """Return the ends with slack. A `measured` start is not held against the target."""
        if self._has_none or np.isnan(ends.points[1:]).all():
            return ends
        plants = [phase.plant for phase in self._problem.phases]
        params = b"".join(plant.params.tobytes() for plant in plants if plant.params is not None)
        key = params + np.array(ends.points[measured:]).tobytes()
        if key != self._last[0]:
            if self._known is None or self._known[0] != params or not self._known[1].covers(ends):
                self._known = params, Invariants(self._problem, ends)
                self._has_none = not self._known[1] and not self._plant.quaternions
            start = None if measured else ends.start
            names = [f"via[{k}]" for k in range(len(ends.points) - 2)] + ["x_target"]
            pairs = zip(ends.points[1:], names, strict=True)
            self._last = key, (None, *(self._slack(point, start, name) for point, name in pairs))
        return ends._replace(slack=self._last[1])

    def is_refuted_by(self, plan: Plan) -> bool:
        """Tell whether a plan has used all of a slack. If so, no slack is given from now on."""
        ends = plan._ends
        if not (ends.slack and plan.converged):
            return False
        legs = zip(plan._path(False), ends.points[1:], ends.slack[1:], strict=True)
        for leg, point, slack in legs:
            if slack is not None:
                used = np.abs(leg.states[-1] - point)[slack > 0] / slack[slack > 0]
                self._has_none |= bool(used.max() > 0.99)
        return self._has_none

    def _slack(self, point: Array, start: Array | None, name: str) -> Array | None:
        assert self._known is not None
        invariants, slack = self._known[1], np.zeros(len(point))
        if invariants:
            slack = invariants.implied(point, start, name, self._plant.state_names)
        # Dynamics that pull a quaternion back to unit length conserve its norm only there.
        for first in self._plant.quaternions:
            quaternion = np.abs(point[first : first + 4])
            if not slack[first : first + 4].any() and not math.isnan(quaternion.sum()):
                slack[first + quaternion.argmax()] = 0.5 * quaternion.max()
        return slack if slack.any() else None
