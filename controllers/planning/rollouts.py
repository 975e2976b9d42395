"""Guesses from random inputs, rolled out side by side through the compiled dynamics."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ..problem.model import WIDE, Model
from ..problem.terms import Term, stage
from ..problem.trajectory import Trajectory

# Final times from a nanosecond to thirty years.
_SHORTEST, _LONGEST = 1e-9, 1e9
_AMPLITUDES = 10.0 ** np.arange(-9, 9.1, 0.25)


class Bundle(NamedTuple):
    """Many trajectories: states and inputs are (time, component, trajectory)."""

    tf: Array
    states: Array
    inputs: Array


class Sampler:
    """Draws guesses for one pair of ends. Nothing in it depends on units or offsets."""

    def __init__(
        self,
        model: Model,
        ends: tuple[Array, Array],
        N: int,
        seed: int,
        lanes: int,
        narrow: bool = False,
    ) -> None:
        self.model, (self.start, self.target) = model, ends
        self.random, self.lanes = np.random.default_rng(seed), lanes
        self.limits = (max(N * model.dt_bounds[0], 0.0), N * model.dt_bounds[1])
        self.low, self.high = self._input_box(narrow)
        self.time_scale = self._survey()

    def _input_box(self, narrow: bool) -> tuple[Array, Array]:
        """Return the bounds, or the range that makes a difference where they are far wider.

        With `narrow`, a wide bound counts as none, since people write 1e9 for that.
        """
        low, high = (side.copy() for side in self.model.u_bounds)
        for i in np.flatnonzero(high - low > 2 * WIDE).tolist():
            rest, amplitude = self.model.resting_input[i], self._amplitude(i)
            telling = amplitude is not None and amplitude < 0.01 * (high[i] - low[i])
            if telling or narrow:
                reach = amplitude if telling and amplitude else math.pi
                low[i], high[i] = max(low[i], rest - reach), min(high[i], rest + reach)
            low[i] = low[i] if low[i] > -np.inf else rest - math.pi
            high[i] = high[i] if high[i] < np.inf else rest + math.pi
        return low, high

    def _amplitude(self, i: int) -> float | None:
        """Return where a constraint stops an input, or where its effect levels off."""
        model = self.model
        offsets = np.outer(_AMPLITUDES, [1.0, -1.0]).ravel()
        u = np.repeat(model.resting_input[:, None], len(offsets) + 1, axis=1)
        u[i, 1:] = np.clip(u[i, 1:] + offsets, model.u_bounds[0][i], model.u_bounds[1][i])
        known = {stage.x: self.start, stage.u: u}
        allowed = np.ones(len(offsets), dtype=bool)
        for term in model.terms:
            reads = {item for item in term.arguments if isinstance(item, stage)}
            if term.edge_type.kind != "cost" and stage.u in reads and reads <= known.keys():
                values = term.values(known)
                allowed &= ((values <= 0) | (values <= values[:, :1]))[:, 1:].all(axis=0)
        if allowed.any() and not allowed[-2:].any():
            return float(np.abs(offsets[allowed]).max()) * 1.3
        rates = model.dynamics.map(self.start, u, *model.params)
        effect = np.fmax.accumulate(np.abs(rates[:, 1:] - rates[:, :1]), axis=1)
        level = np.abs(offsets[(effect >= 0.8 * effect[:, -1:]).all(axis=0).argmax()])
        return 1.5 * float(level) if _AMPLITUDES[4] < level < _AMPLITUDES[-5] else None

    def _inputs(self, steps: int, count: int, pieces: int) -> Array:
        """Draw inputs of up to `pieces` constant or sloping pieces, most of them on a bound."""
        random, shape = self.random, (len(self.low), count)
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
        share = np.where(~bang & (random.random(shape) < 0.5), ramp, share)
        return self.low[:, None] + (self.high - self.low)[:, None] * share

    def _roll(self, tf: Array, inputs: Array) -> Bundle:
        model, steps = self.model, len(inputs)
        low, high = (side[:, None] for side in model.x_bounds)
        slowest, fastest = (side[:, None] for side in model.du_bounds)
        bounded, limited = np.isfinite(model.x_bounds).any(), np.isfinite(model.du_bounds).any()
        states = np.empty((steps + 1, len(self.start), len(tf)))
        states[0] = self.start[:, None]
        dt = tf[None] / steps
        for k in range(steps):
            if limited and k:
                inputs[k] = np.clip(
                    inputs[k], inputs[k - 1] + slowest * dt, inputs[k - 1] + fastest * dt
                )
            states[k + 1] = model.advance.map(states[k], inputs[k], dt, *model.params)
            if bounded:
                np.clip(states[k + 1], low, high, out=states[k + 1])
        return Bundle(tf, states, inputs)

    def _survey(self) -> float:
        """Return about the least time in which each state, taken alone, can get where it must."""
        tf = np.geomspace(_SHORTEST, _LONGEST, self.lanes // 2)
        way = self.target - self.start
        moving = np.flatnonzero(np.abs(way) > 0)
        estimate = 1.0
        for zoom in (30.0, 1.0):
            bundle = self._roll(tf, self._inputs(12, len(tf), 3))
            progress = (bundle.states[1:, moving] - self.start[moving, None]) / way[moving, None]
            progress = np.vstack(
                [np.fmax.reduce(progress, axis=0), self._terminal_progress(bundle)]
            )
            best = np.fmax.accumulate(np.nan_to_num(progress, posinf=0.0).clip(0, 1), axis=1)
            best = best[best[:, -1] > 0]
            if len(best):
                estimate = float(tf[(best >= 0.7 * best[:, -1:]).argmax(axis=1).max()])
            tf = np.geomspace(estimate / zoom, estimate * 2, self.lanes // 2)
        return float(np.clip(estimate, *self.limits))

    def _terminal_progress(self, bundle: Bundle) -> Array:
        """Return by what share each terminal constraint's violation has fallen."""
        rows = [np.empty((0, len(bundle.tf)))]
        for term in self.model.terms:
            if term.terminal and term.is_constraint:
                known = {stage.u: bundle.inputs[-1], stage.dt: bundle.tf / len(bundle.inputs)}
                before, after = (term.misses(known | {stage.x: bundle.states[k]}) for k in (0, -1))
                rows.append(1 - after / before)
        return np.vstack(rows)

    def draw(
        self, count: int, steps: int, stretch: float, pieces: int, least: float = 0.7
    ) -> list[Trajectory]:
        """Return guesses that end near the target, and last `least` to `stretch` time scales."""
        shortest, longest = np.clip(
            [least * self.time_scale, stretch * self.time_scale], *self.limits
        )
        tf = np.geomspace(shortest, longest, self.lanes)
        bundle = self._roll(tf, self._inputs(steps, self.lanes, pieces))
        scores = self._scores(bundle)
        # The nearest ends of all tend to be alike, so take the best of each range of times. Ranges
        # where everything ends far away give their turn to the runners-up of the others.
        bins = np.arange(self.lanes // count * count).reshape(count, -1)
        turns = np.take_along_axis(bins, scores[bins].argsort(axis=1), axis=1).T.ravel()
        far = scores[turns] > max(30 * scores.min(), 3.0)
        picks = turns[far.argsort(kind="stable")][:count].tolist()
        return [
            Trajectory(
                np.full(steps, tf[k] / steps), bundle.states[:, :, k], bundle.inputs[:, :, k]
            ).bent(self.start, self.target)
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
        typical = np.fmax(np.median(early, axis=1), np.abs(self.target - self.start))
        fixed = (self.target == self.target) & (typical > 0)
        scores = (((bundle.states[-1] - self.target[:, None]) / typical[:, None])[fixed] ** 2).sum(
            axis=0
        )
        for term in self.model.terms:
            if term.is_constraint and stage.u_next not in term.arguments:
                for row in self._term_misses(term, bundle):
                    positive = row[sound & (row > 0)]
                    scores += (row / np.median(positive)) ** 2 / 4 if len(positive) else 0 * row
        return np.where(sound & (scores == scores), scores, np.inf)

    def _term_misses(self, term: Term, bundle: Bundle) -> Array:
        steps, _, count = bundle.inputs.shape
        dt = bundle.tf / steps
        if term.terminal:
            return term.misses(
                {stage.x: bundle.states[-1], stage.u: bundle.inputs[-1], stage.dt: dt}
            )
        x, x_next, u = (
            np.hstack(list(part)) for part in (bundle.states[:-1], bundle.states[1:], bundle.inputs)
        )
        known = {stage.x: x, stage.x_next: x_next, stage.u: u, stage.dt: np.tile(dt, steps)}
        return term.misses(known).reshape(-1, steps, count).mean(axis=1)
