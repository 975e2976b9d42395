"""CasADi with IPOPT and with fatrop, set up to be timed beside our solvers.

Everything is built beforehand, and a solve goes through CasADi's buffer interface, which reads
and writes numpy arrays in place. Only that call is timed.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...hypergraph.arguments import Array, as_bounds, as_choice, as_count, as_positive, as_vector
from ..problems.case import Case

if TYPE_CHECKING:
    from .peer_solvers import Transcription

SOLVERS = ("ipopt", "fatrop")
_MAX_N = 100_000
_CHILD = f"import sys; from {__name__} import _solve_job; _solve_job(sys.argv[1])"


@dataclass(frozen=True, eq=False)
class PeerResult:
    """What a peer's solve gave.

    Attributes
    ----------
    converged : bool
        Whether the peer reports success.
    tf, dt : float
        The plan's duration, and that of one interval.
    u : ndarray
        The first input.
    iterations : int
        The peer's own count.
    seconds : float
        The wall time of the solver's call alone.
    states, inputs : ndarray
        The plan, with time along the last axis.
    """

    converged: bool
    tf: float
    dt: float
    u: Array
    iterations: int
    seconds: float
    states: Array = field(repr=False)
    inputs: Array = field(repr=False)


class Peer:
    """A prebuilt solver for cold solves of one case from the straight line.

    Parameters
    ----------
    case : Case
        The problem.
    solver : {"ipopt", "fatrop"}
        Which of CasADi's solvers to use.
    N : int
        The number of intervals.
    integrator : {"rk4", "euler"}
        The rule for one step.
    dt_bounds : (lower, upper)
        Limits on the length of an interval.
    compiled : bool
        Whether fatrop's callbacks go through a C compiler, if there is one.

    Attributes
    ----------
    label : str
        The peer's name for a table. It says whether fatrop had to go without a C compiler.
    build_seconds : float
        How long the set-up took, compilation included.
    """

    def __init__(
        self,
        case: Case,
        solver: str,
        N: int = 50,
        integrator: str = "rk4",
        dt_bounds: tuple[float | None, float | None] = (0.0, None),
        compiled: bool = True,
    ) -> None:
        began = time.perf_counter()
        N = as_count(N, "N", most=_MAX_N)
        self.label, (self._call,) = _build(
            case, solver, [N], integrator, dt_bounds, warm=False, compiled=compiled
        )
        self.build_seconds = time.perf_counter() - began

    def __repr__(self) -> str:
        return f"Peer({self.label}, N={self._call.N})"

    def start_at(self, tf: float, states: Array, inputs: Array) -> None:
        """Guess this plan in place of the straight line."""
        self._call.start_at(tf, states, inputs)

    def run(self) -> None:
        """Solve and read nothing back: the call to hand to a timer."""
        self._call.run()

    def solve(self) -> PeerResult:
        """Solve, and return the result with its time."""
        return self._call.solve()


class ClosedLoopPeer:
    """A shrinking-horizon controller with one prebuilt solver for each N.

    The first step is a cold solve. Each later one drops an interval, down to `N_min`, and starts
    from the rest of the last plan with a barrier parameter of 1e-6. IPOPT also gets the
    multipliers; CasADi has no way to hand them to fatrop. Rate limits hold within each plan only.

    Parameters
    ----------
    case, solver, N, integrator, dt_bounds
        As for `Peer`; `N` is the first horizon.
    N_min : int
        The shortest horizon.

    Attributes
    ----------
    label, build_seconds
        As for `Peer`.
    """

    def __init__(
        self,
        case: Case,
        solver: str,
        N: int = 50,
        N_min: int = 20,
        integrator: str = "rk4",
        dt_bounds: tuple[float | None, float | None] = (0.0, None),
    ) -> None:
        began = time.perf_counter()
        N = as_count(N, "N", most=_MAX_N)
        N_min = as_count(N_min, "N_min", most=N)
        horizons = range(max(N - 1, N_min), N_min - 1, -1)
        self._case = case
        self.label, (self._cold,) = _build(case, solver, [N], integrator, dt_bounds, warm=False)
        _, self._warm = _build(case, solver, horizons, integrator, dt_bounds, warm=True)
        self.reset()
        self.build_seconds = time.perf_counter() - began

    def __repr__(self) -> str:
        return f"ClosedLoopPeer({self.label}, N={self._cold.N}, N_min={self._warm[-1].N})"

    def reset(self) -> None:
        """Forget the last plan, so that the next step is a cold solve at the first horizon."""
        self._steps = 0
        self._last: dict[str, Array] = {}

    def step(self, x: ArrayLike) -> PeerResult:
        """Plan from the measured state. After a failed solve, go on with the last plan."""
        state = as_vector(x, "x", self._case.states)
        if self._last:
            call = self._warm[min(self._steps, len(self._warm)) - 1]
            call.resume(self._last, state)
        else:
            call = self._cold
            call.start_on_line(state)
        result = call.solve(keep_guess_on_failure=bool(self._last))
        if result.converged or self._last:
            self._last = call.outputs
            self._steps += 1
        return result


def solve_apart(
    case: Case, solver: str, N: int = 50, integrator: str = "rk4", timeout: float = 20.0
) -> PeerResult | None:
    """Build and solve a `Peer` once in a process of its own.

    From a bad guess a peer can loop forever inside one iteration, where neither its iteration
    limit nor Ctrl-C reaches it. Use this for any case that is not known to end.

    Parameters
    ----------
    case, solver, N, integrator
        As for `Peer`.
    timeout : float
        The seconds allowed, start-up and compilation included.

    Returns
    -------
    PeerResult or None
        None if the peer ran out of time or crashed.
    """
    import cloudpickle

    timeout = as_positive(timeout, "timeout")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        job, answer = Path(folder, "job"), Path(folder, "answer")
        job.write_bytes(cloudpickle.dumps((case, solver, N, integrator)))
        # With TMPDIR set, a child that is stopped while it compiles leaves nothing behind.
        env = os.environ | {"TMPDIR": folder}
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-c", _CHILD, folder], env=env, timeout=timeout
            )
        except subprocess.TimeoutExpired:
            return None
        if done.returncode:
            return None
        outcome = pickle.loads(answer.read_bytes())
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _solve_job(folder: str) -> None:
    """Do the child's half of `solve_apart`."""
    outcome: PeerResult | Exception
    try:
        outcome = Peer(*pickle.loads(Path(folder, "job").read_bytes())).solve()
    except Exception as error:
        outcome = error
    Path(folder, "answer").write_bytes(pickle.dumps(outcome))


class _Call:
    """A solver bound to the arrays that it reads and writes."""

    def __init__(self, case: Case, nlp: Transcription, dt_bounds: tuple[Array, Array]) -> None:
        self._case, self._nlp, self.N = case, nlp, nlp.u.shape[1]
        solver = nlp.solver
        self._in = {name: np.zeros(solver.nnz_in(name)) for name in solver.name_in()}
        self.outputs = {name: np.zeros(solver.nnz_out(name)) for name in ("x", "lam_x", "lam_g")}
        self._buffer, self.run = solver.buffer()
        for name, values in self._in.items():
            self._buffer.set_arg(solver.index_in(name), values.data)
        for name, values in self.outputs.items():
            self._buffer.set_res(solver.index_out(name), values.data)

        self._in["lbg"][~nlp.equality] = -np.inf
        x_bounds = as_bounds(case.x_bounds, "x_bounds", case.states)
        u_bounds = as_bounds(case.u_bounds, "u_bounds", case.inputs)
        for side, (name, none) in enumerate((("lbx", -np.inf), ("ubx", np.inf))):
            limits = self._in[name]
            limits[:] = none
            limits[nlp.x] = x_bounds[side][:, None]
            limits[nlp.u] = u_bounds[side][:, None]
            limits[nlp.dt] = dt_bounds[side]
        self.start_on_line(np.array(case.start, dtype=float))

    def start_on_line(self, state: Array) -> None:
        """Guess a straight line from `state` to the target, with no input."""
        case, nlp, guess = self._case, self._nlp, self._in["x0"]
        target = np.array(case.target, dtype=float)
        fixed = ~np.isnan(target)
        end = np.where(fixed, target, state)
        end += case.wrap(end - state) - (end - state)
        self._pin(nlp.x[:, 0], state)
        self._pin(nlp.x[fixed, -1], end[fixed])
        guess[nlp.x] = np.linspace(state, end, self.N + 1, axis=1)
        guess[nlp.u] = np.clip(0.0, self._in["lbx"][nlp.u], self._in["ubx"][nlp.u])
        guess[nlp.dt] = case.tf_guess / self.N

    def start_at(self, tf: float, states: Array, inputs: Array) -> None:
        """Guess a whole plan."""
        guess, nlp = self._in["x0"], self._nlp
        guess[nlp.x], guess[nlp.u], guess[nlp.dt] = states, inputs, tf / self.N

    def resume(self, last: dict[str, Array], state: Array) -> None:
        """Guess the last N intervals of an earlier solution, starting from `state`."""
        for name, values in last.items():
            guess = self._in[f"{name}0"]
            guess[:] = values[len(values) - len(guess) :]
        self._pin(self._nlp.x[:, 0], state)

    def solve(self, keep_guess_on_failure: bool = False) -> PeerResult:
        began = time.perf_counter()
        self.run()
        seconds = time.perf_counter() - began
        stats = self._buffer.stats()
        if keep_guess_on_failure and not stats["success"]:
            for name, values in self.outputs.items():
                values[:] = self._in[f"{name}0"]
        w, nlp = self.outputs["x"], self._nlp
        dt = float(w[nlp.dt[0]])
        return PeerResult(
            converged=bool(stats["success"]),
            tf=self.N * dt,
            dt=dt,
            u=w[nlp.u[:, 0]],
            iterations=int(stats["iter_count"]),
            seconds=seconds,
            states=w[nlp.x],
            inputs=w[nlp.u],
        )

    def _pin(self, slots: ArrayLike, values: Array) -> None:
        for name in ("x0", "lbx", "ubx"):
            np.put(self._in[name], np.asarray(slots), values)


def _build(
    case: Case,
    solver: str,
    horizons: Sequence[int],
    integrator: str,
    dt_bounds: tuple[float | None, float | None],
    warm: bool,
    compiled: bool = True,
) -> tuple[str, list[_Call]]:
    """Return the peer's label, and a ready call for each horizon."""
    try:
        from . import peer_solvers
    except ModuleNotFoundError as error:
        raise ImportError("the peers need CasADi: pip install '.[bench]' in a clone") from error

    as_choice(solver, "solver", SOLVERS)
    as_choice(integrator, "integrator", peer_solvers.INTEGRATORS)
    limits = as_bounds(dt_bounds, "dt_bounds", 1)
    if solver == "ipopt":
        label = "CasADi + IPOPT"
        built = peer_solvers.ipopt_solvers(case, horizons, integrator, warm)
    else:
        compiler = peer_solvers.find_compiler() if compiled else None
        reason = ": no C compiler found" if compiled else ""
        label = "CasADi + fatrop" + ("" if compiler else f" (interpreted{reason})")
        built = peer_solvers.fatrop_solvers(case, horizons, integrator, warm, compiler)
    return label, [_Call(case, nlp, limits) for nlp in built]
