"""The guesses from which a search starts: lines, detours and roll-outs, through all phases."""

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
from .rollouts import Sampler, Stretch
from .scales import estimate_scales

# A plan takes about this many times as long as its slowest state alone would.
LIKELY = 1.5
LANES = 768
_DRIFT_PASSES = 2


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
                leg = Stretch(phase, terms, N, t, start, free_start & (k == 0), target)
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
        """Return the straight line, with the resting input.

        A `steady` one has the input that holds its ends, and free states drift as that makes them.
        """
        phases, points = self.problem.regridded(counts).phases, self._points
        path = tuple(map(line_between, phases, points, points[1:], counts, durations.tolist()))
        if not steady:
            return path
        *earlier, last = (
            leg._replace(inputs=np.linspace(ends[0], ends[1], len(leg.steps)))
            for leg, ends in zip(path, self._steady_inputs(), strict=True)
        )
        return (*earlier, _drifted(last, self._samplers[-1].leg))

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


def likely_durations(problem: Problem, ends: Ends) -> list[float]:
    """Return about how long each phase will take."""
    return (LIKELY * Starts(problem, ends).time_scales).tolist()


def _drifted(line: Trajectory, leg: Stretch) -> Trajectory:
    """Let the states with a free end follow their rates, as the longitude of an orbit must."""
    free = np.isnan(leg.target)
    if free.all() or not free.any():
        return line
    states, time = line.states.copy(), leg.t + line.time[:-1]
    for _ in range(_DRIFT_PASSES):
        rates = leg.phase.rates(states[:-1].T, line.inputs.T, time).T
        drift = states[0] + np.cumsum(rates * line.steps[:, None], axis=0)
        states[1:] = np.where(
            free & np.isfinite(drift), drift.clip(*leg.phase.x_bounds), states[1:]
        )
    return line._replace(states=states)
