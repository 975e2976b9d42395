"""A torch module as a function of arrays, in double precision."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

# Each operation in numpy, by its name in torch, in lower case and without underscores.
_SIGMOID = "(0.5 + 0.5 * np.tanh(0.5 * {0}))"
_FORMULAS = {
    **{name: f"np.{name}({{0}})" for name in ("tanh", "sin", "cos", "exp", "log", "sqrt", "abs")},
    **dict.fromkeys(("identity", "dropout"), "{0}"),
    "relu": "np.maximum({0}, 0.0)",
    "leakyrelu": "np.maximum({0}, 0.0) + {negative_slope} * np.minimum({0}, 0.0)",
    "elu": "np.maximum({0}, 0.0) + {alpha} * np.expm1(np.minimum({0}, 0.0))",
    "sigmoid": _SIGMOID,
    "silu": "{0} * " + _SIGMOID,
    "softplus": "np.logaddexp(0.0, {beta} * {0}) / {beta}",
    "mish": "{0} * np.tanh(np.logaddexp(0.0, {0}))",
    "gelu": "{0} * ndtr({0})",
    "gelu tanh": "0.5 * {0} * (1 + np.tanh((2 / np.pi) ** 0.5 * ({0} + 0.044715 * {0} ** 3)))",
    "neg": "-{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "truediv": "{0} / {1}",
    "pow": "{0} ** {1}",
    "matmul": "{0} @ {1}",
    "getitem": "{0}[{1}]",
}
_DEFAULTS = {"negative_slope": 0.01, "alpha": 1.0, "beta": 1.0, "approximate": "none"}


class _Unknown(Exception):
    """The module holds something that has no formula here."""


def _takes_one_vector(module: Any) -> bool:
    return len(inspect.signature(module.forward).parameters) == 1


class _Writer:
    """Writes the graph of torch.fx as lines of numpy. The weights stay views of torch's memory."""

    def __init__(self, module: Any) -> None:
        self.module = module
        self.weights: list[Any] = []

    def weight(self, tensor: Any) -> str:
        self.weights.append(tensor.detach().numpy())
        return f"weights[{len(self.weights) - 1}]"

    def expression(self, node: Any) -> str:
        """Return what a node computes. The `repr` of a node is the name of its value."""
        given, options = [repr(x).replace("Ellipsis", "...") for x in node.args], dict(node.kwargs)
        if node.op == "get_attr":
            owner, _, name = node.target.rpartition(".")
            return self.weight(getattr(self.module.get_submodule(owner), name))
        name = getattr(node.target, "__name__", node.target)
        if node.op == "call_module":
            layer = self.module.get_submodule(node.target)
            name = type(layer).__name__
            if name == "Linear":
                bias = "" if layer.bias is None else f" + {self.weight(layer.bias)}"
                return f"{given[0]} @ {self.weight(layer.weight)}.T{bias}"
            if name == "Dropout" and layer.training and layer.p:
                raise _Unknown
            options = {key: getattr(layer, key) for key in _DEFAULTS if hasattr(layer, key)}
        elif name == "cat":
            return f"np.concatenate({given[0]}, {given[1] if given[1:] else options.get('dim', 0)})"
        options.pop("inplace", None)
        key = name.lower().replace("_", "") + " tanh" * (options.get("approximate") == "tanh")
        formula = _FORMULAS.get(key, "")
        is_plain = len(given) == 1 + ("{1}" in formula) and options.keys() <= _DEFAULTS.keys()
        if not formula or not is_plain or name.endswith("_"):
            raise _Unknown
        return formula.format(*[f"({item})" for item in given], **_DEFAULTS | options)


def _in_numpy(module: Any) -> Callable[..., Any]:
    import torch
    from scipy.special import ndtr

    if any(part._forward_hooks or part._forward_pre_hooks for part in module.modules()):
        raise _Unknown
    # fx looks into the layer that it is given, but takes those inside it whole.
    root = torch.nn.Sequential(module) if type(module).__name__ == "Linear" else module
    writer, lines = _Writer(root), list[str]()
    for node in torch.fx.Tracer().trace(root).nodes:
        if node.op == "placeholder":
            argument = "arguments" if _takes_one_vector(module) else f"[arguments[{len(lines)}]]"
            value = f"np.hstack({argument})"
        else:
            value = repr(node.args[0]) if node.op == "output" else writer.expression(node)
        node.name = f"value_{len(lines)}"
        lines.append(f"    {node.name} = {value}\n")
    scope = {"np": np, "ndtr": ndtr, "weights": writer.weights, "__name__": "torch_module"}
    exec(f"def forward(*arguments):\n{''.join(lines)}    return {node.name}", scope)
    function: Any = scope["forward"]
    function.__name__ = type(module).__name__
    return function


class _ThroughTorch:
    """Runs any module in torch, with its weights cast to doubles."""

    def __init__(self, module: Any) -> None:
        self.module, self.__name__ = module, type(module).__name__

    def _forward(self, vector: Any, sizes: list[int]) -> Any:
        import torch

        named = [*self.module.named_parameters(), *self.module.named_buffers()]
        state = {key: x.detach().double() if x.is_floating_point() else x for key, x in named}
        parts = (vector,) if _takes_one_vector(self.module) else vector.split(sizes)
        result = torch.func.functional_call(self.module, state, parts)
        outputs = result if isinstance(result, tuple | list) else [result]
        return torch.cat([output.reshape(-1) for output in outputs])

    def __call__(self, *arguments: Any) -> Any:
        import torch

        vector = torch.from_numpy(np.hstack(arguments))
        return self._forward(vector, [np.size(item) for item in arguments]).numpy()

    def jacobian(self, *arguments: Any) -> Any:
        import torch

        vector = torch.from_numpy(np.hstack(arguments))
        sizes = [np.size(item) for item in arguments]
        return torch.func.jacrev(self._forward)(vector, sizes).numpy()


def from_torch(module: Any) -> tuple[Callable[..., Any], Callable[..., Any] | None]:
    """Return a function and, if it cannot be traced, its Jacobian.

    A module whose `forward` takes one tensor gets all arguments joined in one vector.
    """
    try:
        return _in_numpy(module), None
    except Exception:  # torch.fx raises whatever the module's own code does on its proxies.
        through = _ThroughTorch(module)
        return through, through.jacobian
