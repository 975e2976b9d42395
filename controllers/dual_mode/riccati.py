"""The LQR of a linear system, and a Lyapunov function for its sampled loop."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.errors import ModelError

# Newton's iteration solves for all entries of P at once, which pays only for few states.
_NEWTON_STATES = 8


@dataclass(eq=False)
class LinearLoop:
    """The system e' = A e + B v under v = -K e, held for dt.

    With `steps`, A and B are a discrete plant's, which takes that many in dt.

    `transition` takes e over one sample. `cost` is the solution of the Riccati equation, and
    `weight` is Q + K' R K.
    """

    A: Array
    B: Array
    K: Array
    dt: float
    transition: Array
    cost: Array
    weight: Array
    Q: Array | None = None
    steps: int = 0

    def fits(self, A: Array, B: Array, Q: Array) -> bool:
        """Tell whether the matrices are this loop's, up to the error of differencing."""
        new, old = np.hstack([A, B]), np.hstack([self.A, self.B])
        same_weights = self.Q is not None and np.array_equal(Q, self.Q)
        return same_weights and bool((np.abs(new - old) <= 1e-7 * np.abs(old)).all())

    @cached_property
    def contraction(self) -> float:
        """The factor by which the slowest mode shrinks in one sample."""
        return float(np.abs(np.linalg.eigvals(self.transition)).max())

    @cached_property
    def growth(self) -> float:
        """The rate at which the fastest-growing mode of the open loop grows, per second."""
        poles = np.linalg.eigvals(self.A)
        if self.steps:
            return float(np.log(max(np.abs(poles).max(), 1.0))) * self.steps / self.dt
        return max(float(poles.real.max()), 0.0)

    @cached_property
    def lyapunov(self) -> tuple[Array, float]:
        """A matrix P, and the share of e' P e that each sample is sure to remove.

        P is the Riccati solution, unless Q leaves directions in which that hardly falls. The
        slightest nonlinearity would make it rise there, so a sturdier P is used.
        """
        decay = self._decay(self.cost)
        if decay > 0.02 * (1 - self.contraction**2):
            return self.cost, decay
        sturdy = self._sturdy_lyapunov()
        return sturdy, self._decay(sturdy)

    def _decay(self, P: Array) -> float:
        try:
            root = np.linalg.cholesky(P).T
        except np.linalg.LinAlgError:
            return 0.0
        if (np.diag(root) ** 2 < 1e-10 * np.diag(P)).any() or not self.weight.diagonal().all():
            return 0.0
        return 1 - float(np.linalg.norm(root @ self.transition @ np.linalg.inv(root), 2)) ** 2

    def _sturdy_lyapunov(self) -> Array:
        from scipy.linalg import matrix_balance, solve_discrete_lyapunov

        loop, (scale, _) = matrix_balance(self.transition, permute=False, separate=True)
        units = np.outer(scale, scale)
        B = self.B / scale[:, None]
        weight = self.weight * units
        # Every state gets some weight, measured by how far the inputs can move it.
        spread = np.diag(solve_discrete_lyapunov(loop, B @ B.T))
        spread = np.where(spread > 1e-14 * spread.max(), spread, spread.max() or 1.0)
        typical = float(np.diag(weight) @ spread) / len(spread) or 1.0
        weight = weight + np.diag(0.05 * typical / spread)
        # Discounting makes P fall at no less than a quarter of the slowest mode's rate.
        P = solve_discrete_lyapunov(loop.T / max(self.contraction**0.25, 0.5), weight) / units
        return (P + P.T) / 2


def design_loop(
    A: Array,
    B: Array,
    Q: Array,
    R: Array,
    dt: float,
    continuous: bool,
    near: LinearLoop | None = None,
    plant_dt: float | None = None,
) -> LinearLoop:
    """Solve the Riccati equation, and make sure that the sampled loop is stable.

    The gain of a loop that is `near` this one makes that several times quicker. With `plant_dt`, A
    and B are those of a discrete plant.
    """
    from scipy.linalg import solve_continuous_are, solve_discrete_are

    advice = "the linearisation is not stabilisable, or Q ignores a mode that does not decay"
    try:
        with np.errstate(all="ignore"):
            steps = 0 if plant_dt is None else round(dt / plant_dt)
            free, forced = _repeat(A, steps) if steps else hold(A, dt)
            Bd = forced @ B
            system = (A, B) if continuous else (free, Bd)
            P = None if near is None else _newton(*system, Q, R, near.K, continuous)
            if P is None:
                P = (solve_continuous_are if continuous else solve_discrete_are)(*system, Q, R)
            K = _gain(*system, R, P, continuous)
            loop = LinearLoop(A, B, K, dt, free - Bd @ K, P, Q + K.T @ R @ K, Q, steps)
            if loop.contraction < 1 - 1e-12:
                return loop
        if continuous and np.linalg.eigvals(A - B @ K).real.max() * dt < -1e-12:
            advice = f"the continuous gain is unstable when it is held for dt = {dt:g}"
    except ValueError:  # LinAlgError is one.
        pass
    raise ModelError(advice)


def _gain(A: Array, B: Array, R: Array, P: Array, continuous: bool) -> Array:
    BP = B.T @ P
    left, right = (R, BP) if continuous else (R + BP @ B, BP @ A)
    return np.asarray(np.linalg.solve(left, right), dtype=np.float64)


def _newton(A: Array, B: Array, Q: Array, R: Array, K: Array, continuous: bool) -> Array | None:
    """Solve the Riccati equation by Kleinman's or Hewer's iteration; None if that fails."""
    n = len(A)
    if n > _NEWTON_STATES:
        return None
    eye, identity = np.eye(n), np.eye(n * n)

    def kron(left: Array, right: Array) -> Array:
        return (left[:, None, :, None] * right[None, :, None, :]).reshape(n * n, n * n)

    try:
        for _ in range(8):
            F = (A - B @ K).T
            lyapunov = -kron(F, eye) - kron(eye, F) if continuous else identity - kron(F, F)
            weight = (Q + K.T @ R @ K).ravel()
            P = np.asarray(np.linalg.solve(lyapunov, weight), dtype=np.float64).reshape(n, n)
            before, K = K, _gain(A, B, R, P, continuous)
            # The error of P is of the order of this change squared.
            if (np.abs(K - before) <= 1e-6 * np.abs(K)).all():
                # Of all solutions, the stabilising one has its poles inside.
                poles = np.linalg.eigvals(F)
                stable = (poles.real if continuous else np.abs(poles) - 1).max() < -1e-9
                return (P + P.T) / 2 if stable else None
    except np.linalg.LinAlgError:
        pass
    return None


def _repeat(A: Array, steps: int) -> tuple[Array, Array]:
    """Do what `hold` does, for so many steps of e[k + 1] = A e[k] + constant."""
    n = len(A)
    power = np.linalg.matrix_power(np.block([[A, np.eye(n)], [np.zeros((n, n)), np.eye(n)]]), steps)
    return power[:n, :n], power[:n, n:]


def hold(A: Array, dt: float) -> tuple[Array, Array]:
    """Return exp(A dt), and the matrix that gives the response to a constant added to e'."""
    from scipy.linalg import expm

    n = len(A)
    block = np.zeros((2 * n, 2 * n))
    block[:n] = np.hstack([A * dt, np.eye(n)])
    exponential = expm(block)
    return exponential[:n, :n], exponential[:n, n:] * dt
