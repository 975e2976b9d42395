"""Transfer functions and nonlinear systems of python-control and scipy.signal, in state space."""

from __future__ import annotations

import dis
import functools
import numbers
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ..hypergraph.arguments import Array
from ..hypergraph.errors import ModelError
from .plant import Plant


def sample_time(system: Any) -> float | None:
    """Both libraries mark continuous time by 0 or None, and an unstated sample time by True."""
    return float(system.dt) if getattr(system, "dt", None) else None


def realize(system: Any) -> tuple[Array, Array, list[str]]:
    """Return A, B and the names of the states for a transfer function.

    The states are each output followed by its derivatives, or by its next samples in discrete
    time, less the terms in the input. So a target can be stated in terms of the outputs.
    """
    rows = _fractions(system)
    outputs = getattr(system, "output_labels", None) or (
        ["y"] if len(rows) == 1 else [f"y{i + 1}" for i in range(len(rows))]
    )
    blocks = [_output_block(row) for row in rows]
    orders = [(i, k) for i, (A, _) in enumerate(blocks) for k in range(len(A))]
    if not orders:
        raise ModelError("the transfer function is a constant gain, so it has no state")
    from scipy.linalg import block_diag

    A, B = block_diag(*(A for A, _ in blocks if A.size)), np.vstack([B for _, B in blocks])
    if len(rows) > 1:
        A, B, orders = _without_repeats(A, B, orders)
    discrete = sample_time(system) is not None
    names = [outputs[i] + (f"[k+{k}]" if discrete and k else "'" * k) for i, k in orders]
    return A, B, names


def _fractions(system: Any) -> list[list[tuple[Array, Array]]]:
    """Return the numerator and the monic denominator for each output and input."""
    if hasattr(system, "to_zpk"):  # scipy's have one input.
        system = system.to_tf()
        pairs = [[(num, system.den)] for num in np.atleast_2d(system.num)]
    else:
        pairs = [list(zip(*row, strict=True)) for row in zip(system.num, system.den, strict=True)]

    def clean(num: Any, den: Any) -> tuple[Array, Array]:
        num, den = (np.trim_zeros(np.asarray(part, dtype=float), "f") for part in (num, den))
        if num.size > den.size:
            raise ModelError("the transfer function has more zeros than poles")
        return (num / den[0], den / den[0]) if num.size else (np.zeros(1), np.ones(1))

    return [[clean(*pair) for pair in row] for row in pairs]


def _output_block(row: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the observability canonical form of one output."""
    from scipy.signal import lfilter

    common = functools.reduce(_least_common_multiple, (den for _, den in row))
    order = common.size - 1
    A = np.eye(order, k=1)
    A[-1:] = -common[:0:-1]
    # B holds the Markov parameters, which are the terms of each fraction's series in 1 / s.
    impulse = np.eye(1, order + 1)[0]
    series = [lfilter(np.pad(num, (den.size - num.size, 0)), den, impulse) for num, den in row]
    return A, np.transpose(series)[1:]


def _least_common_multiple(first: Array, second: Array) -> Array:
    """Multiply a polynomial by those roots of another that it lacks."""
    known, extra = np.roots(first).tolist(), []
    for root in np.roots(second).tolist():
        # A double root is computed to only half of the digits.
        same = [item for item in known if abs(item - root) <= 1e-7 * abs(root)]
        if same:
            known.remove(same[0])
        else:
            extra.append(root)
    return np.convolve(first, second if len(extra) == second.size - 1 else np.poly(extra).real)


def _without_repeats(
    A: Array, B: Array, orders: list[tuple[int, int]]
) -> tuple[Array, Array, list[tuple[int, int]]]:
    """Drop each state that the lower derivatives determine, as when outputs share poles."""
    speed = np.abs(np.linalg.eigvals(A)).max() or 1.0
    responses = np.hstack([np.linalg.matrix_power(A / speed, k) @ B for k in range(len(A))])
    sizes = np.linalg.norm(responses, axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    unit = responses / sizes
    kept: list[int] = []
    for index in sorted(range(len(A)), key=lambda index: orders[index][1]):
        if np.linalg.matrix_rank(unit[[*kept, index]], 1e-11) > len(kept):
            kept = sorted([*kept, index])
    if len(kept) == len(A):
        return A, B, orders
    combination = np.linalg.lstsq(unit[kept].T, unit.T, rcond=None)[0].T
    combination[np.abs(combination) < 1e-12] = 0.0
    return A[kept] @ (sizes * combination / sizes[kept].T), B[kept], [orders[i] for i in kept]


def nonlinear_plant(system: Any) -> Plant:
    """Return the plant of a ``NonlinearIOSystem``; p holds its numeric params, in their order."""
    if not system.nstates or not system.ninputs:
        raise ModelError(f"the system {system.name!r} must declare its states and inputs")
    values = dict(system.params)
    numeric = [
        key
        for key, value in values.items()
        if isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and np.isfinite(float(value))
    ]
    plant = _with_free_params(system, values, numeric)
    try:
        with np.errstate(all="ignore"):
            plant(np.ones(plant.n_states), np.ones(plant.n_inputs))
    except ModelError as error:
        if isinstance(error.__cause__, TypeError | IndexError):  # A whole number is a count.
            floats = [key for key in numeric if not isinstance(values[key], numbers.Integral)]
            return _with_free_params(system, values, floats)
    return plant


def _with_free_params(system: Any, values: dict[str, Any], free: list[str]) -> Plant:
    update = system.dynamics if hasattr(system, "syslist") else system.updfcn
    keys = tuple(free)
    fixed = tuple((key, value) for key, value in values.items() if key not in keys)

    def timed(t: float, x: Array, u: Array, p: Any = ()) -> Any:
        return update(t, x, u, dict(fixed + tuple(zip(keys, p, strict=True))))

    def untimed(x: Array, u: Array, p: Any = ()) -> Any:
        return timed(0.0, x, u, p)

    time_varying = _reads_time(system)
    function: Callable[..., Any] = timed if time_varying else untimed
    function.__name__ = function.__qualname__ = getattr(update, "__name__", system.name)
    return Plant(
        function,
        system.state_labels,
        system.input_labels,
        params=[values[key] for key in keys] or None,
        time_varying=time_varying,
        dt=sample_time(system),
        name=system.name,
    )


def _reads_time(system: Any, outputs_too: bool = False) -> bool:
    """Tell whether the system may use t. Its functions all take it, and most ignore it."""
    if hasattr(system, "A"):
        return False
    if hasattr(system, "syslist"):
        return any(_reads_time(part, outputs_too=True) for part in system.syslist)
    functions = (system.updfcn, system.outfcn) if outputs_too else (system.updfcn,)
    return any(_reads_first_argument(item) for item in functions if item is not None)


def _reads_first_argument(function: Any) -> bool:
    if not isinstance(function, types.FunctionType) or not function.__code__.co_argcount:
        return True
    code = function.__code__
    name = code.co_varnames[0]
    if name in code.co_cellvars or {"locals", "vars", "eval"} & set(code.co_names):
        return True
    loads = (item.argval for item in dis.get_instructions(code) if "LOAD_FAST" in item.opname)
    return any(name in (loaded if isinstance(loaded, tuple) else (loaded,)) for loaded in loads)
