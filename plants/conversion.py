"""Plants from matrices and from other libraries' objects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..hypergraph.arguments import Array, as_array
from ..hypergraph.errors import ModelError
from .models import ecp220, van_der_pol
from .plant import Plant
from .systems import nonlinear_plant, realize, sample_time


def linear_plant(
    A: Any,
    B: Any = None,
    *,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    dt: float | None = None,
    name: str = "linear",
) -> Plant:
    """Return the plant x' = A x + B u, or x[k + 1] = A x[k] + B u[k].

    Parameters
    ----------
    A : array_like or state-space object
        The system matrix, or a ``StateSpace`` of python-control or scipy.signal.
    B : array_like, optional
        The input matrix; a vector for one input. Leave it out with a state-space object.
    states, inputs : sequence of str, optional
        Names. They default to the object's own labels, or to x1, ... and u1, ...
    dt : float, optional
        The sample time of a discrete plant. It defaults to the object's own.
    name : str
        The plant's name.
    """
    if _is_state_space(A):
        if B is not None:
            raise ModelError("B must be left out when A is a state-space object")
        dt = sample_time(A) if dt is None else dt
        states = getattr(A, "state_labels", None) if states is None else states
        inputs = getattr(A, "input_labels", None) if inputs is None else inputs
        A, B = A.A, A.B
    elif B is None:
        raise ModelError("linear_plant needs the matrices A and B, or a state-space object")
    a, b = _matrices(A, B)

    def linear(x: Array, u: Array) -> Array:
        return a @ x + b @ u

    n, m = b.shape
    plant = Plant(
        linear, n if states is None else states, m if inputs is None else inputs, dt=dt, name=name
    )
    if (plant.n_states, plant.n_inputs) != (n, m):
        raise ModelError(f"states and inputs must hold {n} and {m} names, to match A and B")
    return plant


def as_plant(plant: Any) -> Plant:
    """Return a `Plant` for a plant, an uncalled built-in model, or another library's system.

    State-space systems and transfer functions may come from python-control or scipy.signal. The
    states of a transfer function are its outputs and their derivatives. The params of a
    ``NonlinearIOSystem`` that are numbers become the plant's `params`, in their order.
    A CasADi function takes (x, u) or (x, u, p); its params are zero until they are assigned.
    """
    if isinstance(plant, Plant):
        return plant
    if plant is van_der_pol or plant is ecp220:
        return plant()
    if _is_state_space(plant):
        return linear_plant(plant)
    if hasattr(plant, "den") or hasattr(plant, "to_zpk"):
        A, B, states = realize(plant)
        inputs = getattr(plant, "input_labels", None)
        return linear_plant(A, B, states=states, inputs=inputs, dt=sample_time(plant))
    if hasattr(plant, "updfcn"):
        return nonlinear_plant(plant)
    if hasattr(plant, "numel_in") and plant.n_in() in (2, 3):
        states, inputs, *params = (plant.numel_in(k) for k in range(plant.n_in()))
        return Plant(plant, states, inputs, params=np.zeros(params) if params else None)
    advice = "; wrap a function as Plant(function, states, inputs)" if callable(plant) else ""
    raise ModelError(
        "plant must be a Plant or a system of python-control or scipy.signal, "
        f"not a {type(plant).__name__}{advice}"
    )


def _is_state_space(value: Any) -> bool:
    return hasattr(value, "A") and hasattr(value, "B")


def _matrices(A: Any, B: Any) -> tuple[Array, Array]:
    a, b = np.atleast_2d(as_array(A, "A")), as_array(B, "B")
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        raise ModelError(f"A must be square, but has the shape {a.shape}")
    if b.ndim < 2:
        b = b.reshape((1, -1) if len(a) == 1 else (-1, 1))
    if b.ndim != 2 or len(b) != len(a):
        raise ModelError(f"B must have {len(a)} rows, like A, but has the shape {b.shape}")
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise ModelError("A and B must be finite")
    return np.ascontiguousarray(a), np.ascontiguousarray(b)
