"""Transcribe a case for CasADi, in the form that suits each of its solvers best.

Both forms list their variables and constraints stage by stage, so dropping the first stage of a
solution gives the warm start for a horizon that is one shorter.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ...hypergraph.arguments import as_bounds
from ..problems.case import Case, euler_step, rk4_step

INTEGRATORS = {"euler": euler_step, "rk4": rk4_step}
TOLERANCE = 1e-8
COMPILER_FLAGS = ("-O3", "-march=native", "-fno-math-errno")
_MAX_ITERATIONS = 1000
# Nothing is computed or timed after the solve, since that would count against the peer.
_LEAN = {
    "print_time": False,
    "record_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "calc_lam_x": False,
    "calc_f": False,
    "calc_g": False,
}


class Transcription(NamedTuple):
    """A built solver, where its variables are, and which of its rows are equalities."""

    solver: Any
    x: NDArray[np.intp]
    u: NDArray[np.intp]
    dt: NDArray[np.intp]
    equality: NDArray[np.bool_]


def ipopt_solvers(
    case: Case, horizons: Sequence[int], integrator: str, warm: bool
) -> list[Transcription]:
    """Return IPOPT on an expanded SX graph with a single dt, for each horizon."""
    step, path = _model(case, integrator)
    settings = {"tol": TOLERANCE, "max_iter": _MAX_ITERATIONS, "print_level": 0, "sb": "yes"}
    settings["option_file_name"] = ""
    if warm:
        pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
        settings |= {f"warm_start_{name}": 1e-9 for name in (*pushes, "mult_bound_push")}
        settings |= {"warm_start_init_point": "yes", "mu_init": 1e-6}
    built = []
    for N in horizons:
        width = case.states + case.inputs
        w = ca.SX.sym("w", N * width + case.states + 1)
        x_at = _slots(0, case.states, width, N + 1)
        u_at = _slots(case.states, case.inputs, width, N)
        x, u, dt = [w[at] for at in x_at.T.tolist()], [w[at] for at in u_at.T.tolist()], w[-1]
        rows, equality = [], []
        for k in range(N):
            limits = path(x[k], u[k])
            if k < N - 1:
                limits = ca.vertcat(limits, *_rate_limits(case, u[k + 1] - u[k], dt))
            rows += [x[k + 1] - step(x[k], u[k], dt), limits]
            equality += [True] * case.states + [False] * limits.numel()
        nlp = {"x": w, "f": N * dt, "g": ca.vertcat(*rows)}
        solver = ca.nlpsol("peer", "ipopt", nlp, _LEAN | {"expand": True, "ipopt": settings})
        built.append(
            Transcription(solver, x_at, u_at, np.array([w.numel() - 1]), np.array(equality))
        )
    return built


def fatrop_solvers(
    case: Case, horizons: Sequence[int], integrator: str, warm: bool, compiler: str | None
) -> list[Transcription]:
    """Return fatrop with dt carried as a state, for each horizon; compiled if there is a compiler.

    The derivatives are those of one SX stage, called in a loop. Unrolling the horizon instead
    runs no faster, and takes 15 to 35 times as long to compile.
    """
    stage = _Stage(case, integrator)
    settings = {"tolerance": TOLERANCE, "max_iter": _MAX_ITERATIONS, "print_level": 0}
    if warm:
        # The default push of 1e-2 undoes the warm start: 9 iterations a step instead of 6.
        settings |= {"mu_init": 1e-6, "bound_push": 1e-4, "bound_frac": 1e-4}
    built = []
    for N in horizons:
        nlp, functions = stage.chain(N)
        if compiler is not None:
            functions = _compiled(functions, compiler)
        equality = np.tile(np.arange(stage.rows) < stage.carried, N)
        options = {"structure_detection": "auto", "equality": equality.tolist(), "cache": functions}
        solver = ca.nlpsol("peer", "fatrop", nlp, _LEAN | options | {"fatrop": settings})
        x_at = _slots(0, case.states, stage.width, N + 1)
        u_at = _slots(stage.carried, case.inputs, stage.width, N)
        dt_at = _slots(case.states, 1, stage.width, N + 1)[0]
        built.append(Transcription(solver, x_at, u_at, dt_at, equality))
    return built


def find_compiler() -> str | None:
    """Return the path of a C compiler that takes GCC's flags, if there is one."""
    names = (os.environ.get("CC", "cc"), "gcc", "clang")
    return next(filter(None, map(shutil.which, names)), None)


class _Stage:
    """One interval for fatrop: its variables are x, dt, any rate-limited last inputs, and u."""

    def __init__(self, case: Case, integrator: str) -> None:
        step, path = _model(case, integrator)
        limited = np.isfinite(as_bounds(case.du_bounds, "du_bounds", case.inputs)).any(axis=0)
        x, dt, u = ca.SX.sym("x", case.states), ca.SX.sym("dt"), ca.SX.sym("u", case.inputs)
        last = ca.SX.sym("last", case.inputs)
        kept = np.flatnonzero(limited).tolist()
        z = ca.vertcat(x, dt, *(last[i] for i in kept), u)
        following = ca.vertcat(step(x, u, dt), dt, *(u[i] for i in kept))
        rows = ca.vertcat(-following, path(x, u), *_rate_limits(case, u - last, dt))
        self.width, self.carried, self.rows = z.numel(), following.numel(), rows.numel()
        self.dt_at = case.states

        weights = ca.SX.sym("weights", self.rows)
        hessian, gradient = ca.hessian(ca.dot(weights, rows), z)
        # A stage's columns also hold the identity by which the previous step reaches its state.
        self.reach = ca.DM.eye(max(self.rows, self.width))[: self.rows, : self.width]
        self.reach[self.carried :, :] = ca.DM(self.rows - self.carried, self.width)
        self.reach = ca.sparsify(self.reach)
        jacobian = ca.jacobian(rows, z)
        options = {"cse": True}
        self.values = ca.Function("values", [z], [rows], options)
        self.first = ca.Function("first", [z], [rows, jacobian], options)
        self.later = ca.Function("later", [z], [rows, ca.vertcat(self.reach, jacobian)], options)
        self.second = ca.Function("second", [z, weights], [ca.densify(gradient), hessian], options)

    def chain(self, N: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the NLP of N stages, and its callbacks under the names that CasADi looks up."""
        size = N * self.width + self.carried
        w, p = ca.MX.sym("x", size), ca.MX.sym("p", 0)
        cost_weight, weights = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", N * self.rows)
        stages = ca.reshape(w[: N * self.width], self.width, N)
        links = ca.diagcat(
            ca.DM(0, self.width), *[self.reach] * (N - 1), self.reach[:, : self.carried]
        )
        cost_gradient = ca.DM.zeros(size)
        cost_gradient[self.dt_at : N * self.width : self.width] = 1
        cost = ca.dot(cost_gradient, w)
        reached = ca.mtimes(links, w)
        g = ca.vec(self.values.map(N)(stages)) + reached

        # Blocks side by side store their entries in the order of the whole matrix.
        parts = [self.first(stages[:, 0])]
        if N > 1:
            parts.append(self.later.map(N - 1)(stages[:, 1:]))
        pattern = _diagonal(self.first.sparsity_out(1), N, 0, self.carried) + links.sparsity()
        entries = ca.vertcat(*(_entries(block) for _, block in parts), ca.DM.ones(self.carried))
        jacobian = ca.sparsity_cast(entries, pattern)
        g_too = ca.vertcat(*(ca.vec(values) for values, _ in parts)) + reached

        slopes, blocks = self.second.map(N)(stages, ca.reshape(weights, self.rows, N))
        pattern = _diagonal(self.second.sparsity_out(1), N, self.carried, self.carried)
        gradient = ca.vertcat(ca.vec(slopes), ca.DM.zeros(self.carried))
        gradient += cost_weight * cost_gradient + ca.mtimes(links.T, weights)
        signatures = {
            "nlp_f": ([w, p], [cost]),
            "nlp_g": ([w, p], [g]),
            "nlp_grad_f": ([w, p], [ca.MX(cost_gradient)]),
            "nlp_jac_g": ([w, p], [g_too, jacobian]),
            "nlp_hess_l": (
                [w, p, cost_weight, weights],
                [gradient, ca.sparsity_cast(blocks, pattern)],
            ),
        }
        callbacks = {name: ca.Function(name, *pair) for name, pair in signatures.items()}
        return {"x": w, "f": cost, "g": g}, callbacks


def _model(case: Case, integrator: str) -> tuple[Any, Any]:
    """Return CasADi functions for one step and for the path constraint."""
    x, u, dt = ca.SX.sym("x", case.states), ca.SX.sym("u", case.inputs), ca.SX.sym("dt")
    with warnings.catch_warnings():
        # CasADi announces a change in what numpy's functions do with its matrices. Scalars stay.
        warnings.simplefilter("ignore", FutureWarning)
        following = INTEGRATORS[integrator](lambda at: ca.vertcat(*case.dynamics(at, u)), x, dt)
        limits = ca.SX(0, 1) if case.path is None else ca.vertcat(*case.path(x, u))
    step = ca.Function("step", [x, u, dt], [following], {"cse": True})
    return step, ca.Function("path", [x, u], [limits])


def _rate_limits(case: Case, change: Any, dt: Any) -> list[Any]:
    """Return the rows, each <= 0, that limit a change of the input."""
    lower, upper = as_bounds(case.du_bounds, "du_bounds", case.inputs)
    return [
        sign * (change[i] - limit * dt)
        for sign, limits in ((-1, lower), (1, upper))
        for i, limit in enumerate(limits.tolist())
        if np.isfinite(limit)
    ]


def _slots(offset: int, size: int, width: int, count: int) -> NDArray[np.intp]:
    """Return the positions of a vector that recurs in each stage, one column for each."""
    return offset + np.arange(size)[:, None] + width * np.arange(count)


def _diagonal(block: Any, count: int, empty_rows: int, empty_columns: int) -> Any:
    return ca.diagcat(*[block] * count, ca.Sparsity(empty_rows, empty_columns))


def _entries(matrix: Any) -> Any:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz()))


def _compiled(callbacks: dict[str, Any], compiler: str) -> dict[str, Any]:
    """Return the same functions as machine code.

    CasADi's own `jit` option does this too, but leaves its files about until the solver is freed.
    """
    code = ca.CodeGenerator("peer.c")
    for function in callbacks.values():
        code.add(function)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, library = Path(folder, "peer.c"), Path(folder, "peer.so")
        source.write_text(code.dump())
        command = [compiler, *COMPILER_FLAGS, "-shared", "-fPIC", source, "-o", library, "-lm"]
        done = subprocess.run([str(word) for word in command], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{compiler} could not compile fatrop's callbacks:\n{done.stderr}")
        loaded = ca.Importer(str(library), "dll")
        return {name: ca.external(name, loaded) for name in callbacks}
