"""The LQR's region of attraction, by simulation, and the largest ellipse inside it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array, as_bounds, as_count, as_positive
from ...hypergraph.errors import ModelError
from ...plants.compiled import CompiledPlant
from ..dual_mode.ellipse import Ellipse, directions, quadratic
from ..dual_mode.invariance import Designer, outside
from ..dual_mode.lqr import Law, Lqr, as_target
from ..limits import Bounds, clip
from ..plotting import plain, plane
from .controllable import runge_kutta

_MAX_STATES = 12
_MAX_STEPS = 50_000
_RUNGS = 12
_ROUNDS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Attraction:
    """The starts from which an LQR brings the plant to a target.

    Attributes
    ----------
    boundary : ndarray, shape (n_states, rays)
        On each ray from the target, the last good start before the first bad one.
    ellipse : Ellipse
        The largest ellipse around the target that was found inside.
    x_target : ndarray
        The target.
    """

    boundary: Array
    ellipse: Ellipse
    x_target: Array
    state_names: tuple[str, ...]

    def plot(
        self,
        ax: Any = None,
        *,
        states: tuple[int, int] = (0, 1),
        label: str | None = None,
        color: Any = None,
    ) -> Any:
        """Draw the boundary, and return the axes. Beyond two states, its points are projected."""
        ax, pair = plane(ax, states, self.x_target.size, self.state_names)
        points = np.hstack([self.boundary, self.boundary[:, :1]])[pair]
        style = "--" if self.x_target.size == 2 else "."
        ax.plot(*points, style, color=color, lw=1.2, markersize=2, label=label and plain(label))
        return ax

    def __repr__(self) -> str:
        return f"Attraction(around {self.x_target.tolist()}, {self.ellipse!r})"


def region_of_attraction(
    lqr: Lqr,
    x_target: Any,
    *,
    u_bounds: Any = None,
    x_bounds: Any = None,
    saturate: bool = False,
    reach: float = 30.0,
    duration: float | None = None,
    rays: int | None = None,
) -> Attraction:
    """Simulate the LQR on the nonlinear plant, from starts along rays out of the target.

    A start is good if its trajectory breaks no bound until it enters the invariant ellipse that
    `DualMode` would design. The inscribed ellipse is in general not invariant itself.

    Parameters
    ----------
    lqr : Lqr
        The controller, for a plant of up to 12 states. A quaternion counts as three.
    x_target : array_like
        A steady state.
    u_bounds, x_bounds : (lower, upper), optional
        The bounds.
    saturate : bool
        Whether the input is clipped to its bounds. By default, passing them makes a start bad.
    reach : float
        Where the rays end, in radii of the invariant ellipse.
    duration : float, optional
        The time a start has to arrive. Defaults to 20 of the loop's slowest time constants.
    rays : int, optional
        The number of rays, up to 10,000. Defaults to 100 per state.
    """
    if not isinstance(lqr, Lqr):
        raise ModelError(f"lqr must be an Lqr, not {lqr!r}")
    plant = lqr.plant
    freedom = plant.n_states - len(plant.quaternions)
    size = as_count(freedom, "the number of states", 1, _MAX_STATES)
    x_f = as_target(x_target, plant)
    u_bounds = as_bounds(u_bounds, "u_bounds", plant.n_inputs)
    x_bounds = as_bounds(x_bounds, "x_bounds", plant.n_states)
    rays = as_count(100 * size if rays is None else rays, "rays", 4 * size, 10_000)
    if (reach := as_positive(reach, "reach")) <= 1:
        raise ModelError(f"reach must be above 1, not {reach:g}")
    if not ((x_bounds[0] < x_f) & (x_f < x_bounds[1])).all():
        raise ModelError(f"x_target {x_f.tolist()} must lie strictly within x_bounds")
    law = lqr._law(x_f, u_bounds)
    trial = _Trial(lqr, law, x_bounds, saturate, duration)

    with np.errstate(all="ignore"):
        axes, boundary = _largest_ellipse(trial, rays, reach)
    inverse = np.linalg.inv(axes)
    ellipse = Ellipse(law.tangent.extend(inverse.T @ inverse))
    return Attraction(law.tangent.states(boundary), ellipse, x_f, plant.state_names)


def _largest_ellipse(trial: _Trial, rays: int, reach: float) -> tuple[Array, Array]:
    """Return the ellipse's axes, and the last boundary points that were found."""
    axes = core = trial.core._axes
    size = len(axes)
    points = np.empty((size, 0))
    # Rays that are evenly spread for the last ellipse serve best for the next.
    for seed in range(_ROUNDS):
        points = np.hstack([points, trial.boundary(axes @ directions(size, rays, seed), reach)])
        last, axes = axes, _inscribe(points, axes)
        if np.abs(np.log(np.linalg.svd(np.linalg.solve(last, axes))[1])).max() < 0.02:
            break
    # The fit slips between the points, so fresh rays must confirm it.
    for seed in range(_ROUNDS, _ROUNDS + 2 * size):
        boundary = trial.boundary(axes @ directions(size, rays, seed), reach)
        radius = np.linalg.norm(np.linalg.solve(axes, boundary), axis=0).min()
        if radius >= 1:
            break
        axes = 0.998 * radius * axes
    return (axes if abs(np.linalg.det(np.linalg.solve(core, axes))) > 1 else core), boundary


class _Trial:
    """Runs the closed loop from many starts at once."""

    def __init__(
        self, lqr: Lqr, law: Law, x_bounds: Bounds, saturate: bool, duration: float | None
    ) -> None:
        unlimited = as_bounds(None, "du_bounds", law.u_f.size)
        self.core = Ellipse(Designer(lqr.plant).region(law, x_bounds, unlimited).S)
        self._law, self._x_bounds, self._saturate = law, x_bounds, saturate
        self._plant = lqr.plant
        self._rates = CompiledPlant(lqr.plant)
        loop = law.loop
        if duration is None:
            duration = -20 * loop.dt / math.log(max(loop.contraction, 0.1))
        self._dt, self._substeps = loop.dt, loop.steps
        if not loop.steps:
            poles = np.linalg.eigvals([loop.A, loop.A - loop.B @ loop.K])
            fastest = max(float(np.abs(poles).max()), 1e-12 / loop.dt)
            # A hold that is short against the fastest pole changes little, and saves many steps.
            self._dt = loop.dt * max(1, math.floor(0.04 / (fastest * loop.dt)))
            self._substeps = math.ceil(4 * fastest * self._dt)
        self._steps = math.ceil(as_positive(duration, "duration") / self._dt)
        if self._steps * self._substeps > _MAX_STEPS:
            raise ModelError(
                f"duration = {duration:g} s is past the limit of {_MAX_STEPS:,} integration "
                f"steps of {self._dt / self._substeps:.3g} s; pass a shorter one"
            )

    def boundary(self, rays: Array, reach: float) -> Array:
        """Return the last good offset before the first bad one, on each ray."""
        rays = rays / np.sqrt(self.core.level(rays))
        good, ratio = np.ones(rays.shape[1]), reach
        for _ in range(3):
            ratio **= 1 / _RUNGS
            radii = np.minimum(good * ratio ** np.arange(1, _RUNGS + 1)[:, None], reach)
            starts = (rays[:, None, :] * radii).reshape(len(rays), -1)
            passed = self._arrives(starts).reshape(radii.shape).cumprod(axis=0).sum(axis=0)
            good = np.minimum(good * ratio**passed, reach)
        return good * rays

    def _arrives(self, offsets: Array) -> Array:
        law, core = self._law, self.core.matrix
        lower, upper = (bound[:, None] for bound in law.u_bounds)
        x = law.tangent.states(offsets)
        arrived = np.zeros(x.shape[1], dtype=bool)
        running = np.arange(x.shape[1])
        for _ in range(self._steps):
            offsets = law.offset(self._plant, x)
            u = law.u_f[:, None] - law.loop.K @ offsets
            if self._saturate:
                u = clip(u, lower, upper)
            level = quadratic(core, offsets)
            good = np.isfinite(level) & ~outside(x, self._x_bounds) & ~outside(u, law.u_bounds)
            arrived[running[good & (level <= 1)]] = True
            going = good & (level > 1)
            if not going.any():
                break
            running = running[going]
            x = self._advance(x[:, going], u[:, going])
        return arrived

    def _advance(self, x: Array, u: Array) -> Array:
        if self._plant.dt is None:
            return runge_kutta(self._rates, x, u, self._dt, self._substeps)
        for _ in range(self._substeps):
            x = self._rates(x, u)
        return x


def _inscribe(points: Array, axes: Array) -> Array:
    """Return the axes of a locally largest centred ellipse that holds none of the points.

    The constraints are linear in the ellipse's matrix, so each round is a linear program, with
    the volume linearised within a shrinking trust region.
    """
    from scipy.linalg import expm
    from scipy.optimize import linprog

    size = len(axes)
    rows, columns = np.triu_indices(size)
    on_diagonal = rows == columns
    for trust in np.geomspace(0.5, 0.004, 14) / math.sqrt(size):
        local = np.linalg.solve(axes, points)
        levels = (local**2).sum(axis=0)
        nearest = np.argsort(levels)[:600]
        near = local[:, nearest] / math.sqrt(levels.min())
        # With S = I + D, the volume grows as the trace of D falls, and p' S p >= 1 must hold.
        terms = (near[rows] * near[columns]).T * np.where(on_diagonal, 1.0, 2.0)
        slack = (near**2).sum(axis=0) - 1
        result = linprog(on_diagonal.astype(float), -terms, slack, bounds=(-trust, trust))
        change = np.zeros((size, size))
        if result.success:
            change[rows, columns] = change[columns, rows] = result.x
        axes = math.sqrt(levels.min()) * axes @ expm(-change / 2)
    return axes * np.linalg.norm(np.linalg.solve(axes, points), axis=0).min()
