"""A CasADi function as one of ours: its SX instructions are replayed on tracers."""

from __future__ import annotations

import functools
import operator
from typing import Any

import numpy as np

from .elementwise import NUMBERS, apply, choose
from .snapshot import Opaque
from .tape import Tape, Tracer, Untraceable, flatten, tape_of

_SAME = (
    "sin cos tan exp log sqrt sinh cosh tanh log1p expm1 floor ceil sign hypot fmod copysign fabs"
)
_RULES: dict[str, Any] = {
    **{name: NUMBERS[name] for name in _SAME.split()},
    **{f"a{x}": NUMBERS[f"arc{x}"] for x in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(operator, name) for name in ("lt", "le", "eq", "ne")},
    "div": operator.truediv,
    "constpow": operator.pow,
    "assign": lambda x: x,
    "twice": lambda x: 2 * x,
    "sq": lambda x: x * x,
    "inv": lambda x: 1 / x,
    "fmin": NUMBERS["minimum"],
    "fmax": NUMBERS["maximum"],
    "erf": lambda x: apply("erf", x),
    "if_else_zero": lambda condition, x: choose(condition, x, 0.0),
    "not": lambda x: choose(x, 0.0, 1.0),
    "and": lambda x, y: choose(x, choose(y, 1.0, 0.0), 0.0),
    "or": lambda x, y: choose(x, 1.0, choose(y, 1.0, 0.0)),
}


class CasadiFunction(Opaque):
    """Takes a vector per input, and returns all outputs in one vector, column after column."""

    def __init__(self, function: Any) -> None:
        self.function, self.__name__ = function, function.name()

    def __reduce__(self) -> tuple[Any, ...]:
        return CasadiFunction, (self.function,)

    def __call__(self, *arguments: Any) -> Any:
        """Evaluate in CasADi, or record the instructions if an argument holds a tracer."""
        given = [flatten(argument) for argument in arguments]
        sizes = [self.function.numel_in(k) for k in range(self.function.n_in())]
        if list(map(len, given)) != sizes:
            raise TypeError(f"its inputs have the lengths {sizes}, not {list(map(len, given))}")
        if tape := tape_of(*given):
            return np.array(self._replay(tape, given), dtype=object)
        return self._on_vectors.call(given)[0].full().ravel()

    def jacobian(self, *arguments: Any) -> Any:
        """Return CasADi's own derivatives, which serve if the function cannot be traced."""
        return self._jacobian.call([flatten(argument) for argument in arguments])[0].full()

    @functools.cached_property
    def _on_vectors(self) -> Any:
        import casadi

        f = self.function
        inputs = [casadi.MX.sym("x", f.numel_in(k)) for k in range(f.n_in())]
        outputs = f.call([x.reshape(f.size_in(k)) for k, x in enumerate(inputs)])
        return casadi.Function("whole", inputs, [casadi.densify(casadi.veccat(*outputs))])

    @functools.cached_property
    def _jacobian(self) -> Any:
        import casadi

        inputs = self._on_vectors.mx_in()
        slopes = casadi.jacobian(self._on_vectors.call(inputs)[0], casadi.vertcat(*inputs))
        return casadi.Function("slopes", inputs, [slopes])

    def _replay(self, tape: Tape, given: list[list[Any]]) -> list[Any]:
        import casadi

        try:
            f = self._on_vectors.expand()
        except RuntimeError:
            raise Untraceable("it is an MX function that does not expand") from None
        rules = {getattr(casadi, f"OP_{name.upper()}", None): rule for name, rule in _RULES.items()}
        work: dict[int, Any] = {}
        results: list[Any] = [0.0] * f.numel_out(0)
        for k in range(f.n_instructions()):
            kind = f.instruction_id(k)
            reads, writes = f.instruction_input(k), f.instruction_output(k)
            if kind == casadi.OP_CONST:
                work[writes[0]] = np.float64(f.instruction_constant(k))
            elif kind == casadi.OP_INPUT:
                work[writes[0]] = Tracer(tape, tape.position(given[reads[0]][reads[1]]))
            elif kind == casadi.OP_OUTPUT:
                results[writes[1]] = work[reads[0]]
            elif kind in rules:
                value = rules[kind](*[work[read] for read in reads])
                work[writes[0]] = value.as_number() if isinstance(value, Tracer) else value
            else:
                raise Untraceable("it holds an operation of CasADi that cannot be traced")
        return results
