"""Find quantities that the dynamics conserve, and the components of a target that they imply.

If g(x) is conserved, as the norm of a quaternion is, a target that fixes all of its arguments has
one constraint too many. An integrator conserves g only nearly, so a solver would bend the whole
plan to steer that error. One component per quantity is therefore left free within a box.
Samples prove nothing, so this is a hypothesis, and the judge sees whether the target is still met.

The quantities are sought among sums of products of the states, and of their sines and cosines.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, Mask
from ..problem.phase import Phase
from ..problem.problem import Ends, Problem
from ..problem.result import Result
from .guess import respond
from .line import anchors

# With more products than this, a lower degree is used. The time grows with the third power.
_MOST_PRODUCTS = 350
_NULL, _RANK, _FAINT, _CANCELLED = 1e-11, 1e-6, 1e-12, 1e-4
# Most samples lie near the ends. The others are so much further out, beyond any dead zone.
_REACHES = (1.0, 1.0, 1.0, 1.0, 30.0, 1000.0)
# Sums that were found in one box serve for a target within so many times its size.
_COVERED = 10.0
# A target may lie off the manifold by this share of the way, as one typed to four digits does.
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

    def implied(self, point: Array, start: Array) -> tuple[Array, Array, Mask]:
        """Return a point's slack and rounding, and the states by which it seems out of reach."""
        from scipy.linalg import qr

        size, slack = self._products.size, np.zeros(len(point))
        # A quantity that reads a free component of either end implies none of the others.
        free = np.isnan(point) | np.isnan(start)
        fillers = self._products.centre + size * np.random.default_rng(0).random((3, len(point)))
        samples = np.where(free, fillers, point)
        closed, rank = self._closed(samples, free)
        if not rank:
            return slack, slack.copy(), slack > 0
        point, start = samples[0], np.where(free, fillers[0], start)
        normals = closed @ self.slopes(point)
        read = np.abs(normals).max(axis=0) > _RANK
        magnitude = np.abs([point, start])[:, read].max()
        for i in qr(normals, mode="r", pivoting=True)[1][:rank]:
            # The box must exclude the other root, such as the opposite sign of a quaternion.
            slack[i] = 0.5 * (abs(point[i]) if abs(point[i]) > 0.1 * magnitude else magnitude or 1)
        gap = closed @ (self.values(start) - self.values(point))
        move = np.abs(size * np.linalg.lstsq(normals, gap, _RANK)[0])
        is_far = move.max() > _DIGITS * np.abs(point - start).max() + 1e-9 * size.max()
        freed = size * np.linalg.lstsq(normals * (slack > 0), gap, _RANK)[0]
        rounding = np.minimum(np.abs(freed), _DIGITS * np.abs(point - start)[read].max())
        return slack, rounding, is_far & (move > 0.01 * move.max())

    def _closed(self, samples: Array, free: Mask) -> tuple[Array, int]:
        """Return the sums of quantities that read no free component, and how many count."""
        from scipy.linalg import null_space

        slopes = [self.slopes(x) for x in samples]
        touching = np.hstack([*(one[:, free] for one in slopes), np.zeros((len(slopes[0]), 1))])
        closed = null_space(touching.T, _RANK / max(np.abs(touching).max(), _RANK)).T
        if not len(closed):
            return closed, 0
        rank = int((np.linalg.svd(closed @ slopes[0], compute_uv=False) > _RANK).sum())
        if rank and free.any():
            # A quantity's powers can cancel its faint slopes at these points, but not its normal.
            rank = min(rank, *(_directions_without(one, free) for one in slopes))
            if np.ptp([closed @ self.values(x) for x in samples], axis=0).max() > _RANK:
                rank = 0
        return closed, rank


def _null_space(changes: list[Array]) -> Array:
    """Return the weights of the sums of products that do not change, in orthonormal rows."""
    products = changes[0].shape[1]
    if min(map(len, changes)) < 1.2 * products:
        return np.empty((0, products))
    rows = np.vstack(changes)
    # np.median would import numpy.ma, which a first plan has no other use for.
    middle = [(len(rows) - 1) // 2, len(rows) // 2]
    typical = np.sort(np.abs(rows), axis=0)[middle].mean(axis=0)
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


def point_name(ends: Ends, k: int) -> str:
    """Return the argument that holds one of the points after the start."""
    return "x_target" if k == len(ends.points) - 1 else f"via[{k - 1}]"


class _Implications(NamedTuple):
    """For each point its slack, and why the first that seems out of reach does so, or ""."""

    slack: tuple[Array | None, ...] = ()
    rounding: tuple[Array, ...] = ()
    objection: str = ""


class Conserved:
    """Gives the ends of a problem their slack, for as long as its model stays as it is."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._plant = problem, problem.phases[0].plant
        self._invariants: Invariants | None = None
        self._has_none = problem.jumps
        self._last = b"", _Implications()

    def frees(self, ends: Ends) -> bool:
        """Tell whether to solve with slack: there is some, and the ends agree with each other."""
        slack, _, objection = self._implications(ends)
        return bool(slack) and not objection

    def relaxed(self, ends: Ends) -> Ends:
        """Return the ends with slack, whether or not they agree."""
        slack, rounding, objection = self._implications(ends)
        return ends._replace(slack=slack, rounding=() if objection else rounding) if slack else ends

    def holds_along(self, result: Result) -> bool:
        """Tell whether the true plant conserves the quantities under a result's inputs."""
        responses = respond(result.path(False), result.problem, result.ends.t_start)
        if responses is None or not self._invariants:
            return False
        start, end = responses[0].states[0], responses[-1].states[-1]
        return not self._invariants.implied(end, start)[2].any()

    def objection(self, ends: Ends) -> str:
        """Say why a point seems out of reach. That explains a failure, and refuses nothing."""
        return self._implications(ends).objection

    def _implications(self, ends: Ends) -> _Implications:
        if self._has_none or np.isnan(ends.points[1:]).all():
            return _Implications()
        if (key := np.array(ends.points).tobytes()) != self._last[0]:
            self._last = key, self._derived(ends)
        return self._last[1]

    def _derived(self, ends: Ends) -> _Implications:
        if self._invariants is None or not self._invariants.covers(ends):
            self._invariants = Invariants(self._problem, ends)
            self._has_none = not self._invariants and not self._plant.quaternions
        slacks, roundings, objections = [], [], []
        for k, point in enumerate(ends.points[1:]):
            slack, rounding = np.zeros((2, len(point)))
            if self._invariants:
                slack, rounding, apart = self._invariants.implied(point, ends.start)
                if names := ", ".join(np.array(self._plant.state_names)[apart]):
                    objections.append(
                        f"{point_name(ends, k + 1)} cannot be reached: the dynamics conserve a "
                        f"function of {names}, which has another value at x_start."
                    )
            # Dynamics that pull a quaternion back to unit length conserve its norm only there.
            for part in (slice(first, first + 4) for first in self._plant.quaternions):
                sizes = np.abs(point[part])
                if not slack[part].any() and not np.isnan(sizes + ends.start[part]).any():
                    slack[part.start + sizes.argmax()] = 0.5 * sizes.max()
            roundings.append(rounding)
            slacks.append(slack if slack.any() else None)
        if all(slack is None for slack in slacks):
            return _Implications()
        return _Implications((None, *slacks), tuple(roundings), objections[0] if objections else "")
