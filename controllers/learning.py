"""An optimal control problem as a differentiable function in torch."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..hypergraph import ModelError
from ..solvers import SensitivityWarning
from .planning.solvable import Solvable
from .problem.parameters import Parameter
from .problem.plan import Plan, result_of
from .problem.sensitivity import Derivatives


def torch_layer(problem: Solvable, parameters: Sequence[Parameter] = ()) -> Any:
    """Return a function of tensors that solves a problem for each sample of a batch.

    ``layer(starts, *values, x_target=None)`` takes the starts and a tensor for each of the
    `parameters`, with the batch first. `x_target` is one for all samples. It returns the states
    and the inputs, of the shapes (batch, states, N + 1) and (batch, inputs, N).

    Each sample is solved from the straight line, or else by the search. One that fails gives NaN,
    a gradient of zero, and a `SensitivityWarning`. ``layer.plans`` holds the last call's plans.
    """
    try:
        import torch
    except ImportError as error:
        raise ImportError("torch_layer needs torch: pip install torch") from error
    if not isinstance(problem, Solvable):
        raise ModelError(f"problem must be an OptimalControl or Phases, not {problem!r}")
    chosen = list(parameters)
    if not all(type(item) is Parameter for item in chosen):
        raise ModelError(f"parameters must be results of add_parameter, not {parameters!r}")

    class Solve(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, x_target: Any, *tensors: Any) -> Any:
            arrays = [tensor.detach().cpu().double().numpy() for tensor in tensors]
            ctx.plans = vars(layer)["plans"] = _solve_all(problem, chosen, x_target, arrays)
            ctx.likes = [torch.empty_like(tensor) for tensor in tensors]
            shown = np.array([1.0 if plan.converged else np.nan for plan in ctx.plans])[
                :, None, None
            ]
            parts = zip(*[(plan.states, plan.inputs) for plan in ctx.plans], strict=True)
            return tuple(torch.from_numpy(shown * np.array(part)).to(tensors[0]) for part in parts)

        @staticmethod
        def backward(ctx: Any, *gradients: Any) -> Any:
            sizes = [like[0].numel() for like in ctx.likes]
            slopes = _pull_back(ctx.plans, chosen, [g.cpu().numpy() for g in gradients], sum(sizes))
            parts = zip(torch.from_numpy(slopes).split(sizes, dim=1), ctx.likes, strict=True)
            return None, *(part.reshape(like.shape).to(like) for part, like in parts)

    def layer(starts: Any, *values: Any, x_target: Any = None) -> Any:
        tensors = [torch.as_tensor(item) for item in (starts, *values)]
        tensors = [item if item.is_floating_point() else item.double() for item in tensors]
        shapes = [tuple(item.shape) for item in tensors]
        is_batch = len(shapes[0]) == 2 and shapes[0][0] and len({s[:1] for s in shapes}) == 1
        if len(values) != len(chosen) or not is_batch:
            raise ModelError(
                f"the layer takes starts of the shape (batch, states) and {len(chosen)} more "
                f"tensors with that batch, not the shapes {shapes}"
            )
        return Solve.apply(x_target, *tensors)

    return layer


def _solve_all(problem: Solvable, chosen: list[Parameter], target: Any, arrays: Any) -> list[Plan]:
    plans, before = [], [item.value for item in chosen]
    try:
        for start, *values in zip(*arrays, strict=True):
            for item, value in zip(chosen, values, strict=True):
                item.value = value
            plan = problem.solve(start, target, guess="line", check=False)
            plans.append(plan if plan.converged else problem.solve(start, target, check=False))
    finally:
        for item, value in zip(chosen, before, strict=True):
            item.value = value
    if failed := [k for k, plan in enumerate(plans) if not plan.converged]:
        message = (
            f"The samples {failed} have no plan, and give NaN: {plans[failed[0]].solution.message}"
        )
        warnings.warn(message, SensitivityWarning, stacklevel=2)
    return plans


def _pull_back(plans: list[Plan], chosen: list[Parameter], weights: Any, size: int) -> Any:
    slopes = np.zeros((len(plans), size))
    for k, plan in enumerate(plans):
        if plan.converged:
            derivatives = Derivatives(result_of(plan), ["x_start", *chosen])
            slopes[k] = derivatives.backward(weights[0][k], weights[1][k])
    if (is_lost := np.isnan(slopes)).any():
        samples = np.flatnonzero(is_lost.any(axis=1)).tolist()
        message = f"The samples {samples} lack some derivatives, which are taken as zero."
        warnings.warn(message, SensitivityWarning, stacklevel=2)
    return np.where(is_lost, 0.0, slopes)
