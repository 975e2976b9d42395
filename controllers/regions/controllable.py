"""The states that can reach a target, sampled in reverse time, and the check of Corollary 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array, as_bounds, as_choice, as_count, as_positive, as_vector
from ...hypergraph.errors import ModelError
from ...plants import as_plant
from ...plants.compiled import CompiledPlant
from ...plants.integration import whole_steps
from ...plants.plant import dynamics_of
from ..dual_mode.ellipse import as_ellipse
from ..dual_mode.invariance import outside
from ..dual_mode.lqr import require_time_invariant
from ..limits import Bounds
from ..problem.integrators import RK4
from .sampled_set import SampledSet

_MAX_INTERVALS = 10_000
_MAX_SAMPLES = 1_000_000
_SWITCHES = 4


class Inclusion(NamedTuple):
    """Whether a sampled set lies in an ellipse.

    Attributes
    ----------
    holds : bool
        Whether every sample is inside.
    margin : float
        The share by which the ellipse's axes could shrink and still hold them all. It is negative
        if they would have to grow.
    worst : ndarray
        The sample that lies farthest out.
    """

    holds: bool
    margin: float
    worst: Array


def controllable_set(
    plant: Any,
    x_target: Any,
    N: int,
    t: float,
    *,
    u_bounds: Any,
    x_bounds: Any = None,
    integrator: str = "accurate",
    samples: int = 20_000,
    seed: int = 0,
) -> SampledSet:
    """Sample P_c(N, t), the states that can reach the target in N equal intervals within time t.

    The plant runs backward from the target under seeded inputs, most of them bang-bang. Every
    sample belongs to the set, but the set may reach a little beyond them. An interval of a
    discrete plant is one step.

    Parameters
    ----------
    plant : Plant
        The model.
    x_target : array_like
        The target.
    N : int
        The number of intervals, up to 10,000.
    t : float
        The longest total time.
    u_bounds, x_bounds : (lower, upper)
        The bounds. Those of the inputs must be finite; those of the states hold at grid points.
    integrator : {"accurate", "euler"}
        "euler" takes one Euler step of x' = -f per interval, as the paper's figures do.
    samples : int
        The number of input sequences, up to 1,000,000. One that meets a state bound follows it,
        or is dropped if it cannot.
    seed : int
        Seeds the inputs.
    """
    plant = as_plant(plant)
    require_time_invariant(plant, "controllable_set")
    x_f = plant.normalize(as_vector(x_target, "x_target", plant.state_names))
    N = as_count(N, "N", 1, _MAX_INTERVALS)
    t = as_positive(t, "t", zero=True)
    u_bounds = as_bounds(u_bounds, "u_bounds", plant.n_inputs)
    x_bounds = as_bounds(x_bounds, "x_bounds", plant.n_states)
    accurate = as_choice(integrator, "integrator", ("accurate", "euler")) == "accurate"
    samples = as_count(samples, "samples", 1, _MAX_SAMPLES)
    random = np.random.default_rng(as_count(seed, "seed", 0))
    if not np.isfinite(u_bounds).all():
        raise ModelError("u_bounds must be finite, or the set has no end")
    if outside(x_f[:, None], x_bounds).any():
        raise ModelError(f"x_target {x_f.tolist()} breaks x_bounds")
    dynamics_of(plant).finite(x_f, np.mean(u_bounds, axis=0), 0.0)

    rule: Callable[..., Array] = _accurate_step if accurate else _euler_step
    if plant.dt is not None:
        if np.linalg.matrix_rank(plant.linearize(x_f, np.mean(u_bounds, axis=0))[0]) < x_f.size:
            raise ModelError(f"{plant.name!r} cannot be run backward, since df/dx is singular")
        rule, N = _step_back, min(N, int(whole_steps(t, plant.dt)))
    step = partial(rule, CompiledPlant(plant))
    inputs = _Inputs(u_bounds, N, samples, random)
    # The longest plans shape most of the boundary, so they get a third of the samples.
    dt = -t / N * np.minimum(1.0, np.sqrt(random.uniform(0, 1.5, samples)))
    x = np.repeat(x_f[:, None], samples, axis=1)
    alive = np.arange(samples)
    with np.errstate(all="ignore"):
        for k in range(N):
            x = _step_within(x_bounds, step, x, inputs.at(k)[:, alive], inputs.middle, dt[alive])
            keep = _admissible(x, x_bounds)
            if not keep.all():
                x, alive = x[:, keep], alive[keep]
            if alive.size == 0:
                break
    return SampledSet(np.hstack([x_f[:, None], x]), x_f, plant.state_names)


def worst_case_set(
    plant: Any,
    x_target: Any,
    N_min: int,
    dt_max: float,
    *,
    u_bounds: Any,
    x_bounds: Any = None,
    integrator: str = "accurate",
    samples: int = 20_000,
    seed: int = 0,
) -> SampledSet:
    """Sample P = P_c(N_min, (N_min - 1) dt_max), which a shrinking horizon is sure to reach.

    The other arguments are those of `controllable_set`.
    """
    N_min = as_count(N_min, "N_min", 1, _MAX_INTERVALS)
    return controllable_set(
        plant,
        x_target,
        N_min,
        (N_min - 1) * as_positive(dt_max, "dt_max"),
        u_bounds=u_bounds,
        x_bounds=x_bounds,
        integrator=integrator,
        samples=samples,
        seed=seed,
    )


def check_inclusion(reached: SampledSet, region: Any) -> Inclusion:
    """Check that a set lies in an ellipse around its target.

    With `reached` from `worst_case_set`, and an invariant, admissible `region` (an `Ellipse` or
    its matrix), this is the last condition for the stability of dual mode, Corollary 1.
    """
    if not isinstance(reached, SampledSet):
        raise ModelError(f"reached must be a SampledSet, not {reached!r}")
    ellipse = as_ellipse(region, reached.x_target.size)
    levels = ellipse.level(reached.points - reached.x_target[:, None])
    worst = int(levels.argmax())
    margin = 1 - math.sqrt(levels[worst])
    return Inclusion(margin >= 0, margin, reached.points[:, worst].copy())


class _Inputs:
    """Random input sequences of a few constant pieces, made one interval at a time."""

    def __init__(self, bounds: Bounds, N: int, count: int, random: np.random.Generator) -> None:
        lower, upper = (bound[:, None] for bound in bounds)
        shape = (lower.size, count)
        self.middle = (lower + upper) / 2
        # Weaker inputs fill the interior, and survive state bounds for longer.
        strength = np.minimum(1.0, random.uniform(0, 4, count))
        self._swing = (upper - lower) / 2 * strength * random.choice([-1.0, 1.0], shape)
        self._switches = random.uniform(0, N, (_SWITCHES, *shape))
        used = random.choice(_SWITCHES + 1, shape, p=[0.06, 0.5, 0.26, 0.1, 0.08])
        self._switches[np.arange(_SWITCHES)[:, None, None] >= used] = np.inf
        # Several inputs often have to switch together to push one way.
        together = random.random(count) < 0.5
        self._switches[:, :, together] = self._switches[:, :1, together]
        self._switches.sort(axis=0)
        self._signs = np.resize([-2.0, 2.0], _SWITCHES)

    def at(self, k: int) -> Array:
        """Return the mean over interval k, so that a switch inside it gives a value between."""
        passed = np.clip(k + 1 - self._switches, 0.0, 1.0)
        return self.middle + self._swing * (1 + np.tensordot(self._signs, passed, axes=1))


def _admissible(x: Array, x_bounds: Bounds) -> np.ndarray:
    return np.isfinite(x).all(axis=0) & ~outside(x, x_bounds)


def _step_within(
    x_bounds: Bounds, step: Callable[..., Array], x: Array, u: Array, middle: Array, dt: Array
) -> Array:
    """Take a step; where it breaks a state bound, ease the input until it ends on the bound."""
    after = step(x, u, dt)
    broken = np.flatnonzero(outside(after, x_bounds))
    if broken.size == 0:
        return after
    x, swing, dt = x[:, broken], u[:, broken] - middle, dt[broken]
    # Bisect the share of the swing. It can go down to -1, the opposite input.
    share = np.zeros(broken.size)
    for change in 0.5 ** np.arange(1, 9):
        trial = step(x, middle + share * swing, dt)
        good = _admissible(trial, x_bounds)
        after[:, broken[good]] = trial[:, good]
        share += np.where(good, change, -change)
    return after


def _euler_step(rates: CompiledPlant, x: Array, u: Array, dt: Array) -> Array:
    return x + dt * rates(x, u)


def _accurate_step(rates: CompiledPlant, x: Array, u: Array, dt: Array) -> Array:
    """Halve the RK4 step of each column until its result settles; NaN if it never does."""
    result = np.full_like(x, np.nan)
    pending = np.arange(dt.size)
    coarse = runge_kutta(rates, x, u, dt, 1)
    for halvings in range(1, 11):
        fine = runge_kutta(rates, x, u, dt, 2**halvings)
        tolerance = 1e-4 * np.abs(fine - x) + 1e-6 * _typical(fine - x) + 1e-14 * np.abs(x)
        settled = (np.abs(fine - coarse) <= tolerance).all(axis=0) & np.isfinite(fine).all(axis=0)
        result[:, pending[settled]] = fine[:, settled]
        if settled.all():
            break
        pending = pending[~settled]
        x, u, dt, coarse = (array[..., ~settled] for array in (x, u, dt, fine))
    return result


def _typical(changes: Array) -> Array:
    some = np.abs(changes[:, :: 1 + changes.shape[1] // 200])
    return np.median(np.nan_to_num(some, posinf=0.0), axis=1, keepdims=True)


def runge_kutta(rates: CompiledPlant, x: Array, u: Array, dt: Any, steps: int) -> Array:
    """Take all columns through the time dt, in so many classical Runge-Kutta steps."""
    for _ in range(steps):
        x = x + RK4.change(rates, x, u, dt / steps)
    return x


def _step_back(f: CompiledPlant, x: Array, u: Array, dt: Array) -> Array:
    """Solve a discrete plant's f(before, u) = x by Newton's method; NaN where that fails."""
    before, settled = x.copy(), np.zeros(dt.size, dtype=bool)
    for _ in range(20):
        value, scale = f(before, u), np.abs(before) + np.abs(x) + 1e-3
        settled = (np.abs(value - x) <= 1e-10 * scale).all(axis=0)
        if (settled | np.isnan(value).any(axis=0)).all():
            break
        moves = 1e-7 * scale * np.eye(len(x))[:, :, None]
        slopes = np.transpose([(f(before + move, u) - value) / move.sum(axis=0) for move in moves])
        slopes[~(np.abs(np.linalg.det(slopes)) > 0)] = np.eye(len(x))
        before -= np.linalg.solve(slopes, (value - x).T[:, :, None])[:, :, 0].T
    return np.where(settled, before, np.nan)
