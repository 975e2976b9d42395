"""Guesses from random inputs, rolled out side by side through the compiled dynamics."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array, Mask
from ..problem.integrators import EULER, RK4, RungeKutta
from ..problem.phase import WIDE, Phase
from ..problem.stepping import roll_out
from ..problem.terms import Term, stage
from ..problem.trajectory import Trajectory
from .accuracy import STABLE, fastest_decay, linearized

# Final times from a nanosecond to thirty years.
_SHORTEST, _LONGEST = 1e-9, 1e9
_SURVEY_STEPS = 12
# A grid resolves the plant if most roll-outs on it keep within this share of each state's range.
_ROUGHLY, _MOST, _TEST_LANES = 0.3, 0.75, 32
# The finest grid to test has this many times the intervals of the coarsest.
_FINEST = 32
# A state that has no target and goes so many times as far as in a quiet roll-out has run away.
_RUNAWAY = 100.0
_AMPLITUDES = 10.0 ** np.arange(-9, 9.1, 0.25)


class Bundle(NamedTuple):
    """Many trajectories: states and inputs are (time, component, trajectory)."""

    tf: Array
    states: Array
    inputs: Array


class Stretch(NamedTuple):
    """A phase on N intervals, from `start` at the time `t`, to a `target` with NaN where free.

    `free_start` marks the components of the start that are only a likely value.
    """

    phase: Phase
    terms: tuple[Term, ...]
    N: int
    t: float
    start: Array
    free_start: Mask
    target: Array


@functools.lru_cache(maxsize=16)
def _random_shares(seed: tuple[int, ...], steps: int, shape: tuple[int, int], pieces: int) -> Array:
    """Draw signals from 0 to 1, of up to `pieces` constant or sloping pieces, most on a limit."""
    random = np.random.default_rng(seed)
    levels = random.random((pieces + 1, *shape))
    bang = random.random(shape) < 0.6
    flips = (np.arange(pieces + 1)[:, None, None] + (levels[0] < 0.5)) % 2
    levels = np.where(bang & (random.random(levels.shape) < 0.9), flips, levels)
    switches = random.random((pieces - 1, *shape))
    switches[np.arange(pieces - 1)[:, None, None] >= random.integers(0, pieces, shape)] = 2
    clock = ((np.arange(steps) + 0.5) / steps)[:, None, None]
    piece = np.zeros((steps, *shape), dtype=np.intp)
    for switch in switches:
        piece += clock > switch
    share = np.take_along_axis(levels, piece, axis=0)
    ramp = levels[0] + clock * (levels[1] - levels[0])
    return np.where(~bang & (random.random(shape) < 0.5), ramp, share)


def _geometric(first: float, last: float, count: int) -> Array:
    return first * (last / first) ** (np.arange(count) / (count - 1))


class Sampler:
    """Draws guesses for one leg. Nothing in it depends on units or offsets.

    Attributes
    ----------
    time_scale : float
        About the least time in which each state, taken alone, can get where it must.
    decay : float
        The rate of the plant's fastest stable mode at the start.
    """

    def __init__(self, leg: Stretch, seed: int, lanes: int, narrow: bool = False) -> None:
        self.leg, self.phase, self.start, self.target = leg, leg.phase, leg.start, leg.target
        self.lanes, self._seed, self._draws = lanes, seed, 0
        self.limits = leg.phase.durations(leg.N)
        self.low, self.high = self._input_box(narrow)
        self._slopes = linearized(leg.phase, leg.start, leg.phase.resting_input, leg.t)
        self.decay = 0.0 if leg.phase.plant.dt else fastest_decay(self._slopes)
        self._is_stiff = not isinstance(leg.phase.integrator, RungeKutta)
        self.time_scale = self._survey()
        if self.time_scale * self.decay > _SURVEY_STEPS and not self._is_stiff:
            # The survey may have met the limit of stability, and not the plant's.
            self._is_stiff = True
            self.time_scale = self._survey()

    def _input_box(self, narrow: bool) -> tuple[Array, Array]:
        """Return the bounds, or the range that makes a difference where they are far wider.

        With `narrow`, a wide bound counts as none, since people write 1e9 for that.
        """
        low, high = (side.copy() for side in self.phase.u_bounds)
        for i in np.flatnonzero(high - low > 2 * WIDE).tolist():
            rest, amplitude = self.phase.resting_input[i], self._amplitude(i)
            telling = amplitude is not None and amplitude < 0.01 * (high[i] - low[i])
            if telling or narrow:
                reach = amplitude if telling and amplitude else math.pi
                low[i], high[i] = max(low[i], rest - reach), min(high[i], rest + reach)
            low[i] = low[i] if low[i] > -np.inf else rest - math.pi
            high[i] = high[i] if high[i] < np.inf else rest + math.pi
        return low, high

    def _amplitude(self, i: int) -> float | None:
        """Return where a constraint stops an input, or where its effect levels off."""
        phase = self.phase
        offsets = np.outer(_AMPLITUDES, [1.0, -1.0]).ravel()
        u = np.repeat(phase.resting_input[:, None], len(offsets) + 1, axis=1)
        u[i, 1:] = np.clip(u[i, 1:] + offsets, phase.u_bounds[0][i], phase.u_bounds[1][i])
        known = self._known(self.leg.t) | {stage.x: self.start, stage.u: u}
        allowed = np.ones(len(offsets), dtype=bool)
        for term in self.leg.terms:
            if term.is_constraint and stage.u in term.arguments and term.can_read(known):
                values = term.values(known)
                allowed &= ((values <= 0) | (values <= values[:, :1]))[:, 1:].all(axis=0)
        if allowed.any() and not allowed[-2:].any():
            return float(np.abs(offsets[allowed]).max()) * 1.3
        rates = phase.rates(self.start, u, self.leg.t)
        effect = np.fmax.accumulate(np.abs(rates[:, 1:] - rates[:, :1]), axis=1)
        level = np.abs(offsets[(effect >= 0.8 * effect[:, -1:]).all(axis=0).argmax()])
        return 1.5 * float(level) if _AMPLITUDES[4] < level < _AMPLITUDES[-5] else None

    def _known(self, t: Any) -> dict[Any, Any]:
        return {stage.t: t, stage.x_start: self.start, stage.params: self.phase.plant.params}

    def _roll(self, tf: Array, steps: int, pieces: int) -> Bundle:
        self._draws += 1
        seed, phase, dt = (self._seed, self._draws), self.phase, tf / steps
        shares = _random_shares(seed, steps, (len(self.low), len(tf)), pieces)
        inputs = self.low[:, None] + (self.high - self.low)[:, None] * shares
        start, (lower, upper) = self.start, phase.x_bounds
        if (drawn := self.leg.free_start & np.isfinite(upper - lower)).any():
            start, random = start[:, None].repeat(len(tf), axis=1), np.random.default_rng(seed)
            start[drawn] = random.uniform(lower[drawn], upper[drawn], (len(tf), drawn.sum())).T
        options: dict[str, Any] = {"rule": EULER if phase.plant.dt else RK4, "bounded": True}
        if self._is_stiff and self.decay * dt.max() > STABLE:
            options["damping"] = self._damping(dt)
        return Bundle(tf, roll_out(phase, start, inputs, dt, self.leg.t, **options), inputs)

    def resolving_steps(self, fewest: int, tf: float) -> int:
        """Double a number of intervals until roll-outs on them follow those on a fine grid."""
        phase, finest = self.phase, 1
        while finest < _FINEST and finest * fewest < self.leg.N:
            finest *= 2
        if finest == 1 or phase.plant.dt or type(phase.integrator) is not RungeKutta:
            return fewest
        shares = _random_shares((self._seed,), fewest, (len(self.low), _TEST_LANES), 4)
        inputs = self.low[:, None] + (self.high - self.low)[:, None] * shares

        def states(parts: int) -> Array:
            dt, held = np.full(_TEST_LANES, tf / (parts * fewest)), inputs.repeat(parts, axis=0)
            path = roll_out(phase, self.start, held, dt, self.leg.t, rule=RK4, bounded=True)
            return path[::parts]

        true, parts = states(finest), 1
        allowed = _ROUGHLY * np.ptp(true, axis=0) + 1e-9 * np.abs(true).max(axis=0)
        sound = np.isfinite(allowed).all(axis=0)
        while parts < finest:
            follows = (np.abs(states(parts) - true) <= allowed).all(axis=(0, 1))
            if follows[sound].sum() >= _MOST * sound.sum():
                break
            parts *= 2
        return parts * fewest

    def _damping(self, dt: Array) -> Array:
        """Return the matrices of a linearly implicit step, which slow only the stiff modes."""
        lag = np.where(self.decay * dt > STABLE, dt / 2, 0.0)[:, None, None]
        matrices = np.eye(len(self.start)) - lag * self._slopes
        inverses: Any = np.linalg.pinv(matrices, rtol=1e-30)
        return inverses.transpose(1, 2, 0)

    def _survey(self) -> float:
        if self.limits[0] == self.limits[1]:
            return self.limits[0]
        tf = _geometric(_SHORTEST, _LONGEST, self.lanes // 2)
        way = self.target - self.start
        moving = np.flatnonzero(np.abs(way) > 0)
        estimate = 1.0
        for zoom in (30.0, 1.0):
            bundle = self._roll(tf, _SURVEY_STEPS, 3)
            progress = (bundle.states[1:, moving] - self.start[moving, None]) / way[moving, None]
            progress = np.vstack([np.fmax.reduce(progress), *self._terminal_progress(bundle)])
            progress[np.isinf(progress)] = 0.0
            best = np.fmax.accumulate(np.fmin(np.fmax(progress, 0.0), 1.0), axis=1)
            best = best[best[:, -1] > 0]
            if len(best):
                estimate = float(tf[(best >= 0.7 * best[:, -1:]).argmax(axis=1).max()])
            tf = _geometric(estimate / zoom, estimate * 2, self.lanes // 2)
        return min(max(estimate, self.limits[0]), self.limits[1])

    def _at_end(self, bundle: Bundle, k: int = -1) -> dict[Any, Any]:
        known = self._known(self.leg.t + bundle.tf) | {stage.x_start: bundle.states[0]}
        dt = bundle.tf / len(bundle.inputs)
        return known | {stage.x: bundle.states[k], stage.u: bundle.inputs[-1], stage.dt: dt}

    def _terminal_progress(self, bundle: Bundle) -> list[Array]:
        """Return by what share each terminal constraint's violation has fallen."""
        ends = [self._at_end(bundle, k) for k in (0, -1)] if self.leg.terms else []
        return [
            1 - term.misses(ends[1]) / term.misses(ends[0])
            for term in self.leg.terms
            if term.terminal and term.is_constraint and term.can_read(ends[0])
        ]

    def draw(
        self, count: int, steps: int, durations: tuple[float, float], pieces: int
    ) -> list[Trajectory]:
        """Return guesses that end near the target, and last from one duration to the other."""
        shortest, longest = (min(max(tf, self.limits[0]), self.limits[1]) for tf in durations)
        tf = _geometric(shortest, longest, self.lanes)
        bundle = self._roll(tf, steps, pieces)
        scores = self._scores(bundle)
        # The nearest ends of all tend to be alike, so take the best of each range of times. Ranges
        # where everything ends far away give their turn to the runners-up of the others.
        bins = np.arange(self.lanes // count * count).reshape(count, -1)
        turns = np.take_along_axis(bins, scores[bins].argsort(axis=1), axis=1).T.ravel()
        far = scores[turns] > max(30 * scores.min(), 3.0)
        picks = turns[far.argsort(kind="stable")][:count].tolist()
        return [
            Trajectory(
                np.full(steps, tf[k] / steps), bundle.states[:, :, k], bundle.inputs[:, :, k].copy()
            ).bent(bundle.states[0, :, k], self.target)
            for k in sorted(picks, key=lambda k: scores[k])
            if scores[k] < np.inf
        ]

    def _scores(self, bundle: Bundle) -> Array:
        """Return how far each trajectory is from feasible, in shares of typical movements."""
        ranges = bundle.states.max(axis=0) - bundle.states.min(axis=0)
        sound = np.isfinite(ranges).all(axis=0)
        if not sound.any():
            return np.full(len(sound), np.inf)
        early = ranges[:, sound][:, : max(1, sound.sum() // 2)]
        typical = np.fmax(np.sort(early)[:, early.shape[1] // 2], np.abs(self.target - self.start))
        given = ~np.isnan(self.target) & (typical > 0)
        misses = (bundle.states[-1] - self.target[:, None])[given] / typical[given, None]
        scores = (misses * misses).sum(axis=0)
        quiet = np.sort(ranges[:, sound])[:, sound.sum() // 4]
        loose = np.isnan(self.target) & (quiet > 0)
        scores += np.maximum(ranges[loose] / (_RUNAWAY * quiet[loose, None]) - 1, 0).sum(axis=0)
        constraints = [term for term in self.leg.terms if term.is_constraint]
        along, at_end = (self._along(bundle), self._at_end(bundle)) if constraints else ({}, {})
        for term in constraints:
            if term.can_read(known := at_end if term.terminal else along):
                rows = term.misses(known)
                rows = rows.reshape(len(rows), -1, len(scores)).mean(axis=1)
                for row in rows[(rows[:, sound] > 0).any(axis=1)]:
                    scores += (row / np.median(row[sound & (row > 0)])) ** 2 / 4
        return np.where(sound & ~np.isnan(scores), scores, np.inf)

    def _along(self, bundle: Bundle) -> dict[Any, Any]:
        steps = len(bundle.inputs)
        dt = np.tile(bundle.tf / steps, steps)
        x, x_next, u = (
            np.hstack(list(part)) for part in (bundle.states[:-1], bundle.states[1:], bundle.inputs)
        )
        known = self._known(self.leg.t + np.arange(steps).repeat(len(bundle.tf)) * dt)
        return known | {stage.x: x, stage.x_next: x_next, stage.u: u, stage.dt: dt}
