"""Complete a partial target to a steady state, by Gauss-Newton on its free states and the input.

A point is the state followed by the input. The motion is what vanishes in a steady state.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..hypergraph.arguments import Array, Mask

# Takes points as columns, and returns their motion, with NaN where the dynamics fail.
Motions = Callable[[Array], Array]

_ITERATIONS, _CHORD_STEPS = 30, 5
# Central differences with this relative step are good to 1e-11, so that smaller singular values
# than `_RANK` are their error.
_STEP, _RANK = 1e-5, 1e-9
_SHARES = 0.5 ** np.arange(16)


class Rest(NamedTuple):
    """The best point found, its motion, and a mask of the rows that should vanish but do not.

    `slides` tells that the search took long steps again and again, as it does toward no minimum.
    """

    point: Array
    motion: Array
    moving: Mask
    slides: bool = False

    @property
    def holds(self) -> bool:
        """Whether the point is a steady state."""
        return not np.count_nonzero(self.moving)


class _Linearization(NamedTuple):
    """The motion's Jacobian, its rows' weights, and the gain of a step for each set of unknowns."""

    slope: Array
    magnitude: Array
    scale: Array
    weight: Array
    gains: dict[bytes, Array]

    def merit(self, motion: Array) -> float:
        """Return the weighted sum of squares."""
        weighted = self.weight * motion
        return float(weighted.dot(weighted))


class Completion:
    """Finds steady states for targets that have the same free states, each from the last answer.

    Among many steady states it prefers the least input, and then the nearest state. If the
    input has no minimum, as when it fades while a reactor cools without end, it takes the nearest.

    Parameters
    ----------
    free : mask of states
    lower, upper : ndarray
        The bounds of a point.
    quaternions : tuple of int
        Where each unit quaternion starts.

    Attributes
    ----------
    idle : mask of states
        The free states on which nothing depends. Any value of them will do.
    """

    _seeks_least_input = True
    _depends: Mask | None = None

    def __init__(
        self, free: Mask, lower: Array, upper: Array, quaternions: tuple[int, ...]
    ) -> None:
        self.free, self._given, self.idle = free, ~free, np.zeros_like(free)
        self._n, self._lower, self._upper = free.size, lower, upper
        self._quaternions = [slice(i, i + 4) for i in quaternions if free[i : i + 4].any()]
        self._is_input = np.arange(lower.size) >= free.size
        self._unknown = np.append(free, (lower < upper)[free.size :])
        self._least_scale = np.where((lower < upper) & (upper - lower < 1), upper - lower, 1.0)
        # Single precision is enough for a given state, as in a target of float32(pi).
        self._rounding = np.where(self._unknown, 1e-9, 6e-8)
        self._floor = np.where(self._unknown, 1e-11 * self._least_scale, 1e-14)
        identity = np.eye(lower.size)
        self._stencil = _STEP * np.hstack([np.zeros((lower.size, 1)), identity, -identity])
        self._rows = np.ones(free.size + len(self._quaternions), dtype=bool)
        self._reachable: Mask = self._rows
        self._model: _Linearization | None = None
        self._last: Rest | None = None

    def __call__(self, motions: Motions, target: Array, near: Array) -> Rest:
        """Return the steady state with the target's given states. The first begins at `near`."""
        if self._quaternions:
            motions = self._with_unit_length(motions)
        with np.errstate(all="ignore"):
            self._last = self._resume(motions, target) or self._search(motions, target, near)
        return self._last

    def review(self, motions: Motions) -> None:
        """After a change of the model, forget the last answer if its structure may not hold."""
        is_plain = self._rows.all() and self._reachable.all() and not self.idle.any()
        if self._last is None or is_plain:
            return
        if self._quaternions:
            motions = self._with_unit_length(motions)
        with np.errstate(all="ignore"):
            depends = self._dependence(motions, self._last.point)
        if self._depends is None or (depends & ~self._depends).any():
            self._last = None

    def _resume(self, motions: Motions, target: Array) -> Rest | None:
        """Go on from the last answer; None if a search may find more."""
        last = self._last
        if last is None:
            return None
        point = last.point.copy()
        np.copyto(point[: self._n], target, where=self._given)
        rest = self._chord(motions, last, point) or self._descend(motions, point)
        if not rest.holds and self._may_do_better(last, rest):
            return None
        return rest

    def _chord(self, motions: Motions, last: Rest, point: Array) -> Rest | None:
        """Iterate on the last Jacobian, which costs one evaluation a step; None if that is slow."""
        if (model := self._model) is None:
            return None
        step = self._step(model, point, last.motion + model.slope @ (point - last.point))
        for _ in range(_CHORD_STEPS):
            point = point + step
            rest = self._judge(model, point, motions(point[:, None])[:, 0])
            if rest.holds:
                return rest
            if not math.isfinite(residual := model.merit(rest.motion)):
                break
            change = model.slope @ (step := self._step(model, point, rest.motion))
            if model.merit(change) < 1e-6 * residual:  # No step reduces what is left.
                return None if last.holds else Rest(point + step, rest.motion + change, rest.moving)
        return None

    def _may_do_better(self, last: Rest, rest: Rest) -> bool:
        """Tell whether a warm start that found no steady state is worth a search."""
        if self._model is None:
            return True
        if np.count_nonzero(rest.moving & ~self._reachable):
            return False
        flat = ~self._model.slope[:, self._unknown].any(axis=1)
        return last.holds or bool((rest.moving & flat).any())

    def _search(self, motions: Motions, target: Array, near: Array) -> Rest:
        """Try to bring all states to rest, and then all that have to be."""
        point = self._clip(np.append(near, np.zeros(self._lower.size - self._n)))
        np.copyto(point[: self._n], target, where=self._given)
        for part in self._quaternions:
            if not point[part].any():  # Zero has no direction in which to grow.
                point[part.start + self.free[part].argmax()] = 1.0
        depends = self._depends = self._dependence(motions, point)
        self._seeks_least_input = True
        self._reachable = np.asarray(depends[:, self._unknown].any(axis=1))
        self.idle = self.free & ~depends[:, : self._n].any(axis=0)
        every, needed = np.ones(len(depends), dtype=bool), self._needed_rows(depends)
        if not needed.all():
            self._rows, self._model = every, None
            if (rest := self._descend_nearby(motions, point)).holds:
                return rest
        self._rows, self._model = needed, None
        best = self._descend_nearby(motions, point)
        for start in self._starts(point):
            if best.holds or (best.moving & ~self._reachable).any():
                break
            # A start at any steady state is better than none, so its input is reduced afterwards.
            rest = self._descend(motions, start, least_input=False)
            if rest.holds:
                reduced = self._descend(motions, rest.point)
                return reduced if reduced.holds else rest
            best = min(best, rest, key=lambda found: found.moving.sum())
        return best

    def _descend_nearby(self, motions: Motions, point: Array) -> Rest:
        """Descend to the least input, or to the nearest steady state if there is no least."""
        rest = self._descend(motions, point)
        if not (rest.slides and self.free.any()):
            return rest
        # Steps are relative to each value, so inputs that began at zero would hardly move.
        inputs_only = Completion(np.zeros_like(self.free), self._lower, self._upper, ())
        x = point[: self._n]
        start = inputs_only(lambda points: motions(points)[: self._n], x, x).point
        self._model = None
        nearest = self._descend(motions, start, least_input=False)
        self._seeks_least_input = not nearest.holds
        return nearest if nearest.holds else rest

    def _dependence(self, motions: Motions, point: Array) -> Mask:
        """Mark the rows that change with each component, at a few random points nearby."""
        random, size = np.random.default_rng(0), point.size
        scale = np.maximum(np.abs(point), self._least_scale)
        found = np.zeros((self._rows.size, size), dtype=bool)
        for reach in (0.01, 0.5):
            base = self._clip(point + reach * scale * random.uniform(0.1, 1, size))
            moves = np.diag(reach * scale * random.uniform(0.1, 1, size))
            values = motions(np.hstack([base[:, None], base[:, None] + moves]))
            change = np.abs(values[:, 1:] - values[:, :1])
            # A discrete plant's motion is a difference of states, which carries their rounding.
            noise = np.zeros(found.shape)
            noise[range(self._n), range(self._n)] = 1e-14 * scale[: self._n]
            found |= ~(change <= noise + 1e-14 * np.abs(values[:, :1]))
        return found

    def _needed_rows(self, depends: Mask) -> Mask:
        """Leave out free states on which no other row depends, like a distance travelled."""
        needed = np.ones(len(depends), dtype=bool)
        while True:
            drifts = self.free & needed[: self._n] & ~depends[needed, : self._n].any(axis=0)
            if not drifts.any():
                return needed
            needed[: self._n] &= ~drifts

    def _starts(self, point: Array) -> Iterator[Array]:
        """Yield the point, and others that serve where a slope vanishes, as for a thrust u^2."""
        yield point
        random = np.random.default_rng(0)
        scale = np.maximum(np.abs(point), self._least_scale)
        for reach in (1.0, -1.0, 100.0):
            moved = self._clip(point + reach * scale * random.uniform(0.2, 1, point.size))
            yield np.where(self._unknown, moved, point)

    def _descend(self, motions: Motions, point: Array, least_input: bool = True) -> Rest:
        """Run Gauss-Newton until the point rests with the least input, or no step helps."""
        long_steps = 0
        for _ in range(_ITERATIONS):
            motion, model = self._linearize(motions, point)
            if model is None:
                return Rest(point, motion, self._rows)
            rest = self._judge(model, point, motion)
            step = self._step(model, point, motion, least_input)
            length = np.abs(step / model.scale).max()
            long_steps += length > 1e-2
            slides = long_steps > _ITERATIONS // 2
            # Rows that no unknown reaches would only hide the progress of the others.
            before = model.merit(motion * self._reachable)
            promised = before - model.merit((motion + model.slope @ step) * self._reachable)
            if length < 1e-7 and (rest.holds or promised <= 1e-9 * before or length < 1e-13):
                # This step removes the error of the differences, under which a plant would creep.
                return Rest(point + step, motion + model.slope @ step, rest.moving, slides)
            trials = point[:, None] + step[:, None] * _SHARES
            residuals = (model.weight[:, None] * motions(trials))[self._reachable]
            merits = (residuals * residuals).sum(axis=0)
            # Sliding along the steady states toward less input may raise the residual a little.
            sliding = (0.1 * length * _SHARES) ** 2 if rest.holds else 0.0
            good = np.flatnonzero(merits <= np.maximum((1 - 1e-6) * before, sliding))
            if good.size == 0:
                break
            point = trials[:, good[0]]
        return rest._replace(slides=slides)

    def _linearize(self, motions: Motions, point: Array) -> tuple[Array, _Linearization | None]:
        """Return the motion and its Jacobian. The last one, with its gains, serves if it fits."""
        size, scale = point.size, np.maximum(np.abs(point), self._least_scale)
        values = motions(point[:, None] + scale[:, None] * self._stencil)
        motion, ahead, behind = values[:, 0], values[:, 1 : size + 1], values[:, size + 1 :]
        slope = (ahead - behind) / (2 * _STEP * scale)
        model = self._model
        if model is not None and (np.abs(slope - model.slope) <= 1e-7 * model.magnitude).all():
            return motion, model
        if not np.isfinite(slope).all():  # At the edge of the function's domain, one side serves.
            if not np.isfinite(motion).all():
                return motion, None
            centre = motion[:, None]
            side = np.where(np.isfinite(ahead), ahead - centre, centre - behind) / (_STEP * scale)
            slope = np.where(np.isfinite(slope), slope, np.where(np.isfinite(side), side, 0.0))
        # The given states count too, so that a slope which is only rounding gets no weight.
        norms = np.linalg.norm(slope * scale, axis=1)
        weight = np.where(self._rows & (norms > 0), 1 / norms, 0.0)
        self._model = _Linearization(slope, np.abs(slope), scale, weight, {})
        return motion, self._model

    def _step(
        self, model: _Linearization, point: Array, motion: Array, least_input: bool = True
    ) -> Array:
        """Return the step that solves the linearisation, with each bound that it meets held."""
        unknown, held = self._unknown, point
        while True:
            key = unknown.tobytes()
            if key not in model.gains:
                model.gains[key] = self._gain(model, unknown)
            surplus = held if least_input and self._seeks_least_input else np.zeros_like(held)
            goal = held - model.gains[key] @ np.concatenate((motion, surplus))
            broken = unknown & ((goal < self._lower) | (goal > self._upper))
            if not np.count_nonzero(broken):
                return goal - point
            within = self._clip(goal)
            worst = (broken * np.abs(within - goal) / model.scale).argmax()
            motion = motion + model.slope[:, worst] * (within[worst] - held[worst])
            unknown, held = unknown.copy(), held.copy()
            unknown[worst], held[worst] = False, within[worst]

    def _gain(self, model: _Linearization, unknown: Mask) -> Array:
        """Return the matrix that takes the motion and the point to minus the step."""
        rows, size = model.slope.shape
        gain, scale = np.zeros((size, rows + size)), model.scale[unknown, None]
        left, values, right = np.linalg.svd(
            (model.weight[:, None] * model.slope)[:, unknown] * scale.T
        )
        rank = int((values > _RANK).sum())
        inverse = scale * (right[:rank].T / values[:rank]) @ left[:, :rank].T * model.weight
        gain[unknown, :rows] = inverse
        inputs = self._is_input[unknown]
        if np.abs(right[rank:, inputs]).max(initial=0) > 1e-7:
            # Within the null space, go to the least input.
            null = scale * np.where(np.abs(right[rank:].T) > 1e-7, right[rank:].T, 0.0)
            lessen = null @ np.linalg.pinv(null[inputs], 1e-7)
            gain[unknown, :rows] -= lessen @ inverse[inputs]
            gain[np.ix_(unknown, rows + np.flatnonzero(unknown & self._is_input))] = lessen
        return gain

    def _judge(self, model: _Linearization, point: Array, motion: Array) -> Rest:
        """Mark the rows that rounding of the point does not explain."""
        explained = model.magnitude @ (self._rounding * np.abs(point) + self._floor)
        return Rest(point, motion, self._rows & ~(np.abs(motion) <= explained))

    def _clip(self, point: Array) -> Array:
        return np.minimum(np.maximum(point, self._lower), self._upper)

    def _with_unit_length(self, motions: Motions) -> Motions:
        def extended(points: Array) -> Array:
            excess = [(points[part] ** 2).sum(axis=0) - 1 for part in self._quaternions]
            return np.vstack([motions(points), *excess])

        return extended
