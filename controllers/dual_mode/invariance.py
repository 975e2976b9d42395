"""Design of an ellipse that the LQR never leaves, and in which it breaks no bound."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.errors import ModelError
from ...plants import Plant
from ...plants.compiled import CompiledPlant
from ..limits import Bounds
from .ellipse import directions, quadratic
from .lqr import Law
from .riccati import LinearLoop, hold

# A target on a bound leaves no room for an ellipse. These are the least radii of the region and
# of its surroundings, as shares of the radius that the farther bounds would allow.
_LEAST_REGION = 1e-3
_LEAST_SURROUNDINGS = 0.1
# The shells on which the Lyapunov function must fall, as shares of the radius.
_SHELLS = np.array([1.0, 0.9, 0.8, 0.7, 0.55, 0.4, 0.2, 0.05])


class TerminalRegion(NamedTuple):
    """The region e' S e <= 1 of a law, and its surroundings e' S e <= `room`.

    `room` is 1, unless a nearby bound makes the region too small to hit or hold under noise.
    """

    law: Law
    S: Array
    room: float


class Designer:
    """Scales a level set of the LQR's Lyapunov function to the bounds and the nonlinear plant."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._rates = CompiledPlant(plant)
        self._probe: _Probe | None = None

    def region(self, law: Law, x_bounds: Bounds, du_bounds: Bounds) -> TerminalRegion:
        """Return the largest level set that passes all checks."""
        if self._probe is None or self._probe.loop is not law.loop:
            self._probe = _Probe(law.loop, self._rates)
        near, far = self._radii(law, self._probe.axes, x_bounds, du_bounds)
        with np.errstate(all="ignore"):
            outer = min(far, max(near, _LEAST_SURROUNDINGS * far))
            outer = self._probe.safe_radius(law, x_bounds, outer)
        if outer == 0:
            raise ModelError(
                f"no ellipse around {law.x_f.tolist()} is invariant under the LQR; "
                f"check that {self._plant.name!r} is smooth there, or pass a region"
            )
        inner = min(outer, max(near, outer * _LEAST_REGION / _LEAST_SURROUNDINGS))
        return TerminalRegion(law, law.loop.lyapunov[0] / inner**2, (outer / inner) ** 2)

    def _radii(
        self, law: Law, axes: Array, x_bounds: Bounds, du_bounds: Bounds
    ) -> tuple[float, float]:
        """Return the radii at which a level set first meets a bound, and both sides of one."""
        loop = law.loop
        slew = loop.K @ (np.eye(len(axes)) - loop.transition) / loop.dt
        n = law.x_f.size
        reach = np.linalg.norm(
            np.vstack([law.tangent.basis @ axes, loop.K @ axes, slew @ axes]), axis=1
        )
        centre = np.concatenate([law.x_f, law.u_f, np.zeros_like(law.u_f)])
        lower, upper = np.hstack([x_bounds, law.u_bounds, du_bounds])
        margins = np.array([centre - lower, upper - centre])
        angles = list(self._plant.angles)
        margins[:, angles] = np.minimum(margins[:, angles], np.pi / 2)
        for start in self._plant.quaternions:  # A quarter of a turn, as for an angle.
            margins[:, start : start + 4] = np.sin(np.pi / 4)
        binding = (reach > 0) & (lower < upper)
        radii = np.maximum(margins[:, binding], 0.0) / reach[binding]
        near, far = radii.min(initial=np.inf), radii.max(axis=0).min(initial=np.inf)
        if math.isinf(far):  # No pair of bounds sets a scale, so one unit of a state has to.
            far = max(1 / reach[:n].max(), near if math.isfinite(near) else 0.0)
        return float(near), float(far)


class _Probe:
    """Samples whether the nonlinear plant lowers one loop's Lyapunov function."""

    def __init__(self, loop: LinearLoop, rates: CompiledPlant) -> None:
        self.loop = loop
        self.axes = np.linalg.inv(np.linalg.cholesky(loop.lyapunov[0])).T
        self._rates = rates
        size = len(self.axes)
        self._directions = directions(size, {1: 2, 2: 96}.get(size, min(64 * size, 2048)))
        self._last = (math.nan, math.nan)
        if loop.steps:
            self._substeps, self._forced = loop.steps, np.eye(size)
            return
        speed = (
            np.abs(np.linalg.eigvals(loop.A)).max() - math.log(max(loop.contraction, 0.1)) / loop.dt
        )
        self._substeps = min(16, math.ceil(20 * speed * loop.dt))
        self._forced = hold(loop.A, loop.dt / self._substeps)[1]

    def safe_radius(self, law: Law, x_bounds: Bounds, limit: float) -> float:
        """Return the largest radius up to `limit` within which no sample rises; 0 if none."""
        last_limit, last_radius = self._last
        # With an unchanged linearisation the last answer most likely holds, so start from it.
        known = last_radius < last_limit or limit <= last_radius
        radius = min(limit, last_radius) if known and limit <= 2 * last_limit else limit
        while radius > 1e-9 * limit:
            shells = radius * _SHELLS
            points = (self._directions[:, None, :] * shells[:, None]).reshape(len(self.axes), -1)
            growth = self._growth(law, x_bounds, points).reshape(shells.size, -1)
            rising = shells[(growth >= 1).any(axis=1)]
            if rising.size == 0 and not self._rises_nearby(law, x_bounds, radius, growth[0]):
                self._last = (limit, radius)
                return radius
            radius = 0.9 * rising.min(initial=radius)
        return 0.0

    def _rises_nearby(self, law: Law, x_bounds: Bounds, radius: float, growth: Array) -> bool:
        """Climb from the worst samples, since fixed ones lie far apart beyond two states."""
        size = len(self.axes)
        if size <= 2:
            return False
        random = np.random.default_rng(0)
        climbers = self._directions[:, np.argsort(growth)[-16:]]
        for stride in np.geomspace(0.7, 0.05, 8 + 2 * min(size, 20)) / math.sqrt(size):
            moves = stride * random.standard_normal((size, 16, 16))
            moves[:, :, 0] = 0.0
            trials = climbers[:, :, None] + moves
            trials /= np.linalg.norm(trials, axis=0)
            # The margin covers what the climb falls short of the summit.
            growth = self._growth(law, x_bounds, 1.05 * radius * trials.reshape(size, -1))
            if (growth >= 1).any():
                return True
            climbers = trials[:, np.arange(16), growth.reshape(16, 16).argmax(axis=1)]
        return False

    def _growth(self, law: Law, x_bounds: Bounds, points: Array) -> Array:
        """Return the factor by which one sample time changes e' P e, for e = axes @ points."""
        x_f, u_f = law.x_f[:, None], law.u_f[:, None]
        offsets = self.axes @ points
        inputs = u_f - self.loop.K @ offsets
        tangent = law.tangent

        def motion(states: Array, inputs: Array) -> Array:
            values = self._rates(states, inputs)
            return tangent.offset(values - states if self.loop.steps else values)

        residual = motion(x_f, u_f)
        after = offsets
        for _ in range(self._substeps):
            # Exponential Euler is exact for the linear part, so stiffness does no harm.
            after = after + self._forced @ (motion(tangent.states(after), inputs) - residual)
        growth = quadratic(self.loop.lyapunov[0], after) / (points**2).sum(axis=0)
        failed = np.isnan(growth)
        if failed.any():  # Beyond a bound the dynamics need not be defined.
            excused = outside(tangent.states(offsets), x_bounds) | outside(inputs, law.u_bounds)
            linear = tangent.states(self.loop.transition @ offsets)
            growth[failed] = np.where(excused | outside(linear, x_bounds), 0.0, np.inf)[failed]
        return growth


def outside(points: Array, bounds: Bounds) -> np.ndarray:
    """Mark the columns that break a bound."""
    return np.asarray(((points < bounds[0][:, None]) | (points > bounds[1][:, None])).any(axis=0))
