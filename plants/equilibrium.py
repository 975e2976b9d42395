"""The input that holds a plant at a given state."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..hypergraph.arguments import Array
from ..hypergraph.errors import ModelError
from .dynamics import Dynamics
from .linearization import jacobian


class Motion(NamedTuple):
    """What vanishes in a steady state: the rates, or a discrete plant's change over one step."""

    dynamics: Dynamics
    t: float

    def __call__(self, x: Array, u: Array) -> Array:
        """Return it."""
        value = self.dynamics(x, u, self.t)
        return value if self.dynamics.dt is None else value - x

    def finite(self, x: Array, u: Array) -> Array:
        """Return it, and refuse NaN and inf."""
        value = self.dynamics.finite(x, u, self.t)
        return value if self.dynamics.dt is None else value - x

    def at_points(self, points: Array) -> Array:
        """Return it for each column of states above inputs; NaN where the function fails."""
        n = len(self.dynamics.state_names)
        values = np.full((n, points.shape[1]), np.nan)
        for column, point in enumerate(points.T):
            with contextlib.suppress(ModelError):
                values[:, column] = self(point[:n], point[n:])
        return values

    def describe(self, x: Array, u: Array, moving: np.ndarray) -> str:
        """List how the states in the mask move."""
        form = "d({})/dt = {:.3g}" if self.dynamics.dt is None else "{} changing by {:.3g} a step"
        rows = zip(self.dynamics.state_names, self.finite(x, u), moving, strict=True)
        return ", ".join(form.format(name, value) for name, value, moves in rows if moves)


def steady_input(motion: Motion, x: Array, lower: Array, upper: Array) -> Array:
    """Return the least input within the bounds that holds `x`, or say why there is none."""
    with np.errstate(all="ignore"):
        u, moving = _search(motion, x, lower, upper)
        if not moving.any():
            return u
        if np.isfinite([lower, upper]).any():
            unbounded = np.full(u.size, np.inf)
            needed, still_moving = _search(motion, x, -unbounded, unbounded)
            if not still_moving.any():
                raise ModelError(
                    f"{x.tolist()} is no steady state of {motion.dynamics.name!r} within u_bounds: "
                    f"holding it takes u = {needed.tolist()}"
                )
    raise ModelError(
        f"{x.tolist()} is no steady state of {motion.dynamics.name!r}: "
        f"the best input found, {u.tolist()}, leaves {motion.describe(x, u, moving)}"
    )


def _search(motion: Motion, x: Array, lower: Array, upper: Array) -> tuple[Array, np.ndarray]:
    """Return an input, and a mask of the states that still move under it."""
    if not lower.size:
        return lower.copy(), _moving(motion, x, lower)
    failures = []
    errors = []
    # Rows count alike at first. Then faint ones count less, since rounding may be all they hold.
    for start, faint in itertools.product(_starts(lower, upper), (0.0, 1e-6)):
        try:
            u = _descend(motion, x, start, lower, upper, faint)
        except ModelError as error:
            errors.append(error)
            continue
        moving = _moving(motion, x, u)
        if not moving.any():
            return u, moving
        failures.append((u, moving))
    if not failures:
        raise errors[0]
    return min(failures, key=lambda failure: failure[1].sum())


def _starts(lower: Array, upper: Array) -> Iterator[Array]:
    """Yield zero first; the others serve where df/du vanishes there, as for a thrust u^2."""
    yield np.clip(0.0, lower, upper)
    random = np.random.default_rng(0)
    for reach in (1.0, 1.0, 1.0, 1e3, 1e-3, 1e6):
        low, high = np.clip(-reach, lower, upper), np.clip(reach, lower, upper)
        yield random.uniform((low + high) / 2, high)
        yield random.uniform(low, high)


def _descend(motion: Motion, x: Array, u: Array, lower: Array, upper: Array, faint: float) -> Array:
    """Run Gauss-Newton, each step going to the least input that solves the linearisation."""
    rate = motion.finite(x, u)
    if not rate.any() and (u == np.clip(0.0, lower, upper)).all():
        return u
    for _ in range(40):
        slope = np.nan_to_num(jacobian(lambda v: motion(x, v), u), posinf=0.0, neginf=0.0)
        norms = np.linalg.norm(slope, axis=1)
        norms = np.where(norms > 0, np.maximum(norms, faint * norms.max()), 0.0)
        weight = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
        goal = _least_norm(weight[:, None] * slope, weight * (slope @ u - rate), lower, upper)
        # Sliding along f = 0 toward a smaller norm may raise the residual a little.
        allowed = max(np.linalg.norm(weight * rate), 1e-3 * np.linalg.norm(u))
        for share in 0.5 ** np.arange(20):
            trial = np.clip(u + share * (goal - u), lower, upper)
            trial_rate = motion(x, trial)
            if np.linalg.norm(weight * trial_rate) <= allowed:
                break
        else:
            break
        step = np.linalg.norm(trial - u)
        u, rate = trial, trial_rate
        if step <= 1e-10 * np.linalg.norm(u):
            break
    return u


def _least_norm(matrix: Array, goal: Array, lower: Array, upper: Array) -> Array:
    """Return the smallest u within the bounds that brings matrix @ u nearest to the goal."""
    u = np.asarray(np.linalg.lstsq(matrix, goal, rcond=1e-9)[0], dtype=np.float64)
    if ((lower <= u) & (u <= upper)).all():
        return u
    from scipy.optimize import lsq_linear

    free = lower < upper
    u = np.where(free, 0.0, lower)
    if free.any():
        # With this weight the norm only breaks ties: it biases the residual by 1e-12.
        stacked = np.vstack([1e6 * matrix[:, free], np.eye(free.sum())])
        right = np.concatenate([1e6 * (goal - matrix @ u), np.zeros(free.sum())])
        u[free] = lsq_linear(stacked, right, (lower[free], upper[free]), "bvls", tol=1e-15).x
    return u


def _moving(motion: Motion, x: Array, u: Array) -> np.ndarray:
    """Mark the rates that rounding of x and u does not explain."""
    rate = motion(x, u)
    if not rate.any():
        return rate != 0
    n = x.size
    slope = jacobian(lambda z: motion(z[:n], z[n:]), np.concatenate([x, u]))
    # Single precision is enough for a state, as in a target of float32(pi).
    rounding = np.concatenate([6e-8 * np.abs(x), 1e-9 * np.abs(u)]) + 1e-14
    explained = np.abs(np.nan_to_num(slope, posinf=0.0, neginf=0.0)) @ rounding
    if motion.dynamics.dt is not None:  # The change is a difference of two states.
        explained += 1e-15 * np.abs(x)
    return ~(np.abs(rate) <= explained)
