"""The guesses from which a search starts: lines, bent lines and roll-outs, through all phases."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...hypergraph.arguments import Array
from ..problem.problem import Ends, Problem
from ..problem.trajectory import Path, Trajectory
from .accuracy import STABLE
from .detours import Lattice
from .guess import regridded
from .inverse import inputs_for
from .line import anchors, line_between
from .rollouts import Leg, Sampler
from .scales import estimate_scales

# A plan takes about this many times as long as its slowest state alone would.
LIKELY = 1.5
LANES = 768
# A bent line adds so many half waves to each state.
_WAVES = 3


class Starts:
    """Guesses for one set of ends, which lie on all phases of the problem.

    Attributes
    ----------
    time_scales : ndarray
        For each phase, about the least time in which each state alone can get where it must.
    """

    def __init__(
        self, problem: Problem, ends: Ends, seed: int = 0, lanes: int = LANES, narrow: bool = False
    ) -> None:
        self.problem, self.ends = problem, ends
        self._points, self._seed, self._draws = anchors(problem, ends), seed, 0
        self._samplers: list[Sampler] = []
        self._steady: list[Array] = []
        t, free_start = ends.t_start, np.isnan(ends.start)
        with np.errstate(all="ignore"):
            for k, (phase, N) in enumerate(zip(problem.phases, problem.counts, strict=True)):
                start, end = self._points[k : k + 2]
                terms = tuple(term for key, term in problem.terms[k].items() if key[0].isdigit())
                # What a terminal constraint has moved is a target too, for the purpose of a guess.
                on_the_way = k + 1 < len(problem.phases)
                target = np.where(on_the_way & (end != start), end, ends.points[k + 1])
                leg = Leg(phase, terms, N, t, start, free_start & (k == 0), target)
                self._samplers.append(Sampler(leg, seed, lanes, narrow))
                t += LIKELY * self._samplers[-1].time_scale
        self.time_scales = np.array([sampler.time_scale for sampler in self._samplers])

    def with_inputs(self, narrow: bool) -> Starts:
        """Return new guesses for these ends. If `narrow`, a wide bound counts as none."""
        return Starts(self.problem, self.ends, self._seed, self._samplers[0].lanes, narrow)

    @property
    def is_stiff(self) -> bool:
        """Whether RK4 would be unstable on the problem's grid, even for the shortest plan."""
        return any(s.decay * s.time_scale / s.leg.N > STABLE for s in self._samplers)

    def resolving_counts(self, fewest: int) -> list[int]:
        """Return for each phase how many intervals its plant needs, from `fewest` upward.

        In minimum time, the duration is not known well enough to tell.
        """
        if self.problem.is_minimum_time:
            return [fewest] * len(self._samplers)
        return [
            sampler.resolving_steps(fewest, min(LIKELY * sampler.time_scale, sampler.limits[1]))
            for sampler in self._samplers
        ]

    def line(self, counts: Sequence[int], durations: Array, steady: bool = False) -> Path:
        """Return the straight line, with the resting input or with the one that holds its ends."""
        phases, points = self.problem.regridded(counts).phases, self._points
        path = tuple(map(line_between, phases, points, points[1:], counts, durations.tolist()))
        if not steady:
            return path
        return tuple(
            leg._replace(inputs=np.linspace(first, last, len(leg.steps)))
            for leg, (first, last) in zip(path, self._steady_inputs(), strict=True)
        )

    def _steady_inputs(self) -> list[Array]:
        if not self._steady:
            for k, sampler in enumerate(self._samplers):
                phase, x = sampler.phase, np.array(self._points[k : k + 2]).T
                u = inputs_for(phase, x, np.zeros_like(x), phase.resting_input, sampler.leg.t)
                self._steady.append(u.T)
        return self._steady

    def rolled_out(
        self, count: int, counts: Sequence[int], shortest: Array, longest: Array, pieces: int
    ) -> list[Path]:
        """Return guesses from random inputs, whose phases last from `shortest` to `longest`."""
        rows = zip(self._samplers, counts, shortest.tolist(), longest.tolist(), strict=True)
        legs = [sampler.draw(count, N, (low, high), pieces) for sampler, N, low, high in rows]
        return [self._on_grid(path, counts) for path in zip(*legs, strict=False)]

    def _on_grid(self, path: Path, counts: Sequence[int]) -> Path:
        uniform = all(isinstance(phase.grid, str) for phase in self.problem.phases)
        return regridded(path, self.problem, counts, always=not uniform)

    def under_constant_inputs(
        self, count: int, counts: Sequence[int], durations: Array
    ) -> list[Path]:
        """Return the line with random inputs, each from the middle half of its range."""
        random, line = self._random(), self.line(counts, durations)

        def held(leg: Trajectory, sampler: Sampler) -> Trajectory:
            shares = random.uniform(0.25, 0.75, len(sampler.low))
            u = sampler.low + shares * (sampler.high - sampler.low)
            return leg._replace(inputs=np.tile(u, (len(leg.steps), 1)))

        return [tuple(map(held, line, self._samplers)) for _ in range(count)]

    def _random(self) -> np.random.Generator:
        self._draws += 1
        return np.random.default_rng((self._seed, self._draws, 1))

    def detours(self, count: int, counts: Sequence[int], durations: Array) -> list[Path]:
        """Return lines that are bent round the obstacles in their way, if there are any."""
        if not any(term.is_state_constraint for s in self._samplers for term in s.leg.terms):
            return []
        line = self.line(counts, durations, steady=True)
        scales = estimate_scales(self.problem, line, self.ends)
        rows = zip(self._samplers, line, scales, strict=True)
        lattices = [Lattice(sampler.leg, leg, sizes.states) for sampler, leg, sizes in rows]
        random, pairs = self._random(), list(zip(lattices, line, strict=True))
        return [
            tuple(lattice.detour(random) if lattice else leg for lattice, leg in pairs)
            for _ in range(count if any(lattices) else 0)
        ]

    def bent_lines(
        self, count: int, counts: Sequence[int], shortest: Array, longest: Array
    ) -> list[Path]:
        """Return lines with random smooth detours, and the inputs that hold their ends.

        These obey no dynamics, so an unstable plant cannot carry them off, and they pass obstacles
        on any side.
        """
        random, paths = self._random(), []
        middle = self.line(counts, np.sqrt(shortest * longest), steady=True)
        scales = estimate_scales(self.problem, middle, self.ends)
        for share in random.random(count).tolist():
            line = self.line(counts, shortest * (longest / shortest) ** share, steady=True)
            rows = zip(line, self.problem.phases, scales, strict=True)
            paths.append(tuple(_bent(leg, p.x_bounds, s.states, random) for leg, p, s in rows))
        return paths


def likely_durations(problem: Problem, ends: Ends) -> list[float]:
    """Return about how long each phase will take."""
    return (LIKELY * Starts(problem, ends).time_scales).tolist()


def _bent(
    leg: Trajectory, bounds: tuple[Array, Array], scales: Array, random: np.random.Generator
) -> Trajectory:
    orders = np.arange(1, _WAVES + 1)
    waves = np.sin(np.pi * np.outer(leg.time / leg.time[-1], orders)) / orders
    # Detours of all sizes, and in a few states only, since most others follow from those.
    sizes = scales * 10 ** random.uniform(-1.0, 0.0) * (random.random(len(scales)) < 0.5)
    states = leg.states + waves @ (random.standard_normal((_WAVES, len(scales))) * sizes)
    states[1:-1] = states[1:-1].clip(*bounds)
    return leg._replace(states=states)
