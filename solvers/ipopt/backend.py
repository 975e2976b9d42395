"""IPOPT, through cyipopt, as a backend."""

from __future__ import annotations

import contextlib
import ctypes
import logging
import math
import numbers
import os
import sys
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.kernels.interrupts import interruptible
from ..solver import Outcome, Request, Solver
from ..workspace import Workspace
from .problem import Callbacks

# MUMPS has global state, and Python changes threads inside our callbacks.
_LOCK = threading.RLock()

_INFEASIBLE, _DIVERGING, _RESTORATION_FAILED, _BAD_OPTION, _INVALID_NUMBER = 2, 4, -2, -12, -13
_STATUSES = {
    0: "converged",
    1: "converged",
    _INFEASIBLE: "infeasible",
    5: "time_limit",
    -1: "iteration_limit",
    -4: "time_limit",
    -5: "time_limit",
}

# The empty name keeps IPOPT from reading a file ipopt.opt, which would override all else.
_QUIET = {"option_file_name": "", "sb": "yes", "print_level": 0}
_DEFAULTS = _QUIET | {
    "check_derivatives_for_naninf": "yes",
    # A function may be undefined outside the bounds.
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "acceptable_iter": 8,
    # A back-solve costs a third of a factorisation. IPOPT still refines where a residual is large.
    "min_refinement_steps": 0,
    # The default reserves eleven times the estimate. IPOPT doubles this whenever it runs short.
    "mumps_mem_percent": 100,
}
_WARM = {"warm_start_init_point": "yes"} | {
    f"warm_start_{name}": 1e-9
    for name in (
        "bound_push",
        "bound_frac",
        "slack_bound_push",
        "slack_bound_frac",
        "mult_bound_push",
    )
}
# Where every variable has a scale, MUMPS needs no scaling of its own and no check of its steps,
# and the start that suits `InteriorPoint` saves a quarter of the iterations.
_WELL_SCALED = {
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 6,
    "fast_step_computation": "yes",
    "barrier_tol_factor": 100.0,
    "bound_push": 0.1,
    "bound_frac": 0.1,
    "bound_mult_init_val": 0.3,
}
# IPOPT prepares each line of its table even if it prints none.
_NO_TABLE = {"print_frequency_iter": 2**30, "inf_pr_output": "internal"}
_HARDLY_PUSHED = {"bound_push": 1e-8, "bound_frac": 1e-8}


@dataclass(frozen=True, kw_only=True)
class Ipopt(Solver):
    """IPOPT, with the graph's sparse Jacobian and Hessian.

    It takes the options of `Solver`, and this one.

    Parameters
    ----------
    options : mapping, optional
        IPOPT's own options, such as ``{"linear_solver": "ma57"}``. They override ours, and apply
        to the scaled problem. True and False stand for "yes" and "no".
    """

    name: ClassVar[str] = "ipopt"

    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["options"] = _checked({} if self.options is None else self.options)

    def _prepare(self, workspace: Workspace) -> None:
        _cyipopt()

    def _run(self, workspace: Workspace, request: Request) -> Outcome:
        s = workspace.scaled
        options = self._options(request, s.infeasibility, bool(s.p.all_scaled))
        if options.get("linear_solver") == "ma97" and not _has_ma97(options.get("hsllib")):
            raise ModelError(
                "IPOPT cannot run with linear_solver='ma97', which needs HSL's library"
            )
        with _exclusive_and_quiet(), interruptible():
            calls = Callbacks.of(workspace)
            calls.begin(request.deadline)
            result = _solve(calls, options)
            if result["status"] == _INVALID_NUMBER and not calls.iterations and not request.warm:
                # The functions are defined at our start, but not where IPOPT has pushed it.
                result = _solve(calls, options | _HARDLY_PUSHED | dict(self.options))
            if self.options:
                # They may have opened files or libraries.
                calls.close()
            if result["status"] == _BAD_OPTION:
                raise ModelError(
                    f"IPOPT cannot run with options={self.options}; a linear solver other than "
                    "'mumps' needs its own library"
                )
            return Outcome(_conclude(calls, result, request.tolerance), calls.iterations)

    def _options(self, request: Request, infeasibility: float, scaled: bool) -> dict[str, Any]:
        tolerance = float(request.tolerance)
        options = _DEFAULTS | {"max_iter": int(request.iterations), "print_level": 5 * self.verbose}
        for name, factor in (("tol", 1), ("constr_viol_tol", 1), ("compl_inf_tol", 10)):
            options[name], options[f"acceptable_{name}"] = factor * tolerance, 50 * tolerance
        if not self.verbose and "print_level" not in self.options:
            options |= _NO_TABLE
        if scaled:
            options |= _WELL_SCALED
        if request.warm:
            # The further the problem has moved, the more room the active set needs to change.
            options |= _WARM | {"mu_init": min(max(1e-3 * infeasibility, tolerance / 10), 1e-2)}
        return options | dict(self.options)


@contextlib.contextmanager
def _exclusive_and_quiet() -> Iterator[None]:
    """Take the lock, and drop the line that cyipopt logs per callback unless it was asked for."""
    logger, thread = logging.getLogger("cyipopt"), threading.get_ident()

    def is_wanted(record: logging.LogRecord) -> bool:
        return bool(logger.level) or record.levelno >= logging.WARNING or record.thread != thread

    with _LOCK:
        logger.addFilter(is_wanted)
        try:
            yield
        finally:
            logger.removeFilter(is_wanted)


def is_available() -> bool:
    """Tell whether cyipopt can be imported."""
    try:
        _cyipopt()
    except ModelError:
        return False
    return True


def _cyipopt() -> Any:
    try:
        import cyipopt
    except Exception as error:
        # A build for another numpy, or one that lacks a library, raises more than ImportError.
        raise ModelError(
            f"the solver 'ipopt' needs the package cyipopt, which cannot be imported ({error}); "
            "install cyipopt-wheels or cyipopt, or choose the solver 'interior' or 'sqp'"
        ) from error
    return cyipopt


def _solve(calls: Callbacks, options: dict[str, Any]) -> dict[str, Any]:
    s, n, rows = calls.s, calls.n, calls.rows
    lower, upper = calls.bounds
    # A Problem takes a tenth of a small solve to make, but keeps its bounds and forgets no option.
    settings = (lower.tobytes(), upper.tobytes(), *options)
    if settings != calls.settings:
        calls.close()
        calls.problem = _cyipopt().Problem(
            n=int(n + calls.dummies),
            m=len(rows),
            problem_obj=calls,
            lb=calls.pad(lower, -math.inf),
            ub=calls.pad(upper, math.inf),
            cl=np.where(calls.is_inequality, -math.inf, 0.0),
            cu=np.zeros(len(rows)),
        )
    # One that has seen an exception raises it again for ever.
    calls.settings = ()
    for name, value in options.items():
        if calls.options.get(name) != value:
            calls.problem.add_option(name, value)
    x, z = calls.pad(-calls.origin), calls.pad(s.z[:n])
    result = calls.problem.solve(x, s.lam[rows], np.maximum(-z, 0), np.maximum(z, 0))[1]
    calls.settings, calls.options = settings, options
    return result


def _conclude(calls: Callbacks, result: dict[str, Any], tolerance: float) -> str:
    """Leave IPOPT's result in the workspace, and translate its status."""
    s, p, n, code = calls.s, calls.p, calls.n, result["status"]
    if code == _INVALID_NUMBER and calls.failure is not None:
        s.y[:n], order = calls.failure
        if not calls.workspace.evaluate(order):
            return "invalid_number"
    y = result["x"][:n] + calls.origin
    s.y[:n] = np.where(np.isfinite(y), y, 0.0)
    s.lam[calls.rows] = result["mult_g"]
    s.z[:n] = (result["mult_x_U"] - result["mult_x_L"])[:n]
    if code in _STATUSES:
        return _STATUSES[code]
    # After a failure, the values that IPOPT returns may be placeholders.
    if not calls.workspace.evaluate(0):
        return "invalid_number"
    if code == _DIVERGING and p.cost < 0:
        return "unbounded"
    values = p.constraints[calls.rows]
    violation = np.where(calls.is_inequality, values, np.abs(values)).max(initial=0.0)
    return (
        "infeasible" if code == _RESTORATION_FAILED and violation > 1e3 * tolerance else "stalled"
    )


def _has_ma97(library: str | None) -> bool:
    """Look for MA97 ourselves, since IPOPT 3.14 crashes if it fails to load it."""
    suffix = {"win32": "dll", "darwin": "dylib"}.get(sys.platform, "so")
    for path in (library or f"libhsl.{suffix}", sys.modules["cyipopt.ipopt_wrapper"].__file__):
        with contextlib.suppress(OSError):
            if hasattr(ctypes.CDLL(path), "ma97_default_control_d"):
                return True
    return False


def _checked(options: Any) -> dict[str, Any]:
    """Return the options with the exact types that IPOPT wants, or refuse one by name."""
    if not isinstance(options, Mapping):
        raise ModelError(f"options must be a dict of IPOPT's options, not {options!r}")
    if not options:
        return {}
    square = SimpleNamespace(objective=lambda x: x @ x, gradient=lambda x: 2 * x)
    with _exclusive_and_quiet():
        probe = _cyipopt().Problem(n=1, m=0, problem_obj=square)
        try:
            for name, value in _QUIET.items():
                probe.add_option(name, value)
            # IPOPT prints its complaints about options until a solve has put print_level in force.
            probe.solve(np.zeros(1))
            return {name: _accepted(probe, name, value) for name, value in options.items()}
        finally:
            probe.close()


def _accepted(probe: Any, name: Any, value: Any) -> Any:
    for form in _forms(value) if isinstance(name, str) else ():
        try:
            probe.add_option(name, form)
        except (TypeError, ValueError, OverflowError):
            continue
        return form
    raise ModelError(f"options: IPOPT has no option {name!r} that takes the value {value!r}")


def _forms(value: Any) -> list[Any]:
    if isinstance(value, bool | np.bool_):
        return ["yes" if value else "no"]
    if isinstance(value, numbers.Real) and math.isfinite(value):
        number = float(value)
        return [number, int(number)] if number.is_integer() else [number]
    if isinstance(value, os.PathLike):
        return [os.fspath(value)]
    return [str(value)] if isinstance(value, str) else []
