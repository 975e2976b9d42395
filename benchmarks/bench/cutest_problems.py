"""CUTEst problems, read from the S2MPJ translations in the package optiprofiler.

S2MPJ interprets a problem's groups and elements at each call, which takes milliseconds. So each
problem is run once on symbols and written out as plain functions, as a user would have typed them.
Both solvers get those. Results are judged by S2MPJ's own values and derivatives.
"""

from __future__ import annotations

import builtins
import csv
import importlib
import importlib.util
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array

# CUTEst's way to write infinity.
_NO_BOUND = 1e20
# A function ends with the first group that takes it past this many operations.
_OPERATIONS = 2000
_MOST_BRANCHES = 12
_UNARY = ["sin", "cos", "tan", "exp", "log", "log10", "sqrt", "sinh", "cosh", "tanh"]
_UNARY += ["arcsin", "arccos", "arctan", "fabs"]


def _folder() -> Path:
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise RuntimeError("the CUTEst problems need optiprofiler: pip install '.[cutest]'")
    return Path(spec.origin).parent / "problem_libs" / "s2mpj"


def names(most_variables: int) -> list[str]:
    """List the problems with real variables, and no more of them than given."""
    with open(_folder() / "probinfo_python.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["dim"].isdigit()]
    small = [row for row in rows if int(row["dim"]) <= most_variables]
    return sorted(row["problem_name"] for row in small if row["xtype"] == "r")


class _Listing:
    """The lines of a function of `x`, and the branches that the present run is to take."""

    def __init__(self) -> None:
        self.lines: dict[str, str] = {}
        self.decisions: list[bool] = []
        self.conditions: list[_Symbol] = []

    def emit(self, form: str, *operands: Any) -> _Symbol:
        texts = [x.name if isinstance(x, _Symbol) else f"({float(x)!r})" for x in operands]
        return _Symbol(self, self.lines.setdefault(form.format(*texts), f"t{len(self.lines)}"))

    def all_branches(self, run: Callable[[], Any], decisions: tuple[bool, ...] = ()) -> Any:
        """Run a function along each of its branches, and select among the results."""
        if len(decisions) > _MOST_BRANCHES:
            raise ValueError("a loop depends on the variables")
        self.decisions, self.conditions = list(decisions), []
        try:
            result = run()
        except UnboundLocalError:
            # Conditions that exclude each other were all taken to be false.
            result = 0.0
        if len(self.conditions) <= len(decisions):
            return result
        condition = self.conditions[len(decisions)]
        sides = [self.all_branches(run, (*decisions, side)) for side in (True, False)]
        return self.emit("np.where({}, {}, {})", condition, *sides)

    def source(self, results: list[Any]) -> str:
        outputs = ", ".join(self.emit("{}", result).name for result in results)
        body = "".join(f"    {name} = {text}\n" for text, name in self.lines.items())
        return f"def function(x):\n{body}    return [{outputs}]\n"


def _operation(form: str) -> Callable[..., Any]:
    return lambda self, *others: (
        NotImplemented
        if any(isinstance(other, np.ndarray) for other in others)
        else self.listing.emit(form, self, *others)
    )


class _Symbol:
    """Stands for a number, and writes a line for each operation on it."""

    def __init__(self, listing: _Listing, name: str) -> None:
        self.listing, self.name = listing, name

    def __add__(self, other: Any) -> Any:
        return self if _is(other, 0) else _operation("{} + {}")(self, other)

    def __mul__(self, other: Any) -> Any:
        if _is(other, 0) or _is(other, 1):
            return self if other else 0.0
        return _operation("{} * {}")(self, other)

    def __bool__(self) -> bool:
        met = self.listing.conditions
        if self.name not in [condition.name for condition in met]:
            met.append(self)
        turn = [condition.name for condition in met].index(self.name)
        return self.listing.decisions[turn] if turn < len(self.listing.decisions) else True

    def __pos__(self) -> _Symbol:
        return self

    __radd__, __rmul__ = __add__, __mul__
    __sub__, __rsub__ = _operation("{} - {}"), _operation("{1} - {0}")
    __truediv__, __rtruediv__ = _operation("{} / {}"), _operation("{1} / {0}")
    __pow__, __rpow__ = _operation("{} ** {}"), _operation("{1} ** {0}")
    __neg__, __abs__ = _operation("-{}"), _operation("np.fabs({})")
    __lt__, __le__ = _operation("{} < {}"), _operation("{} <= {}")
    __gt__, __ge__ = _operation("{} > {}"), _operation("{} >= {}")
    __eq__, __ne__ = _operation("np.fabs({} - {}) <= 0"), _operation("np.fabs({} - {}) > 0")
    arctan2 = _operation("np.arctan2({}, {})")


for _name in _UNARY:
    setattr(_Symbol, _name, _operation(f"np.{_name}({{}})"))


def _is(value: Any, number: float) -> bool:
    return isinstance(value, int | float) and value == number


def _on_symbols(function: Any) -> Any:
    """Return an element or group function whose arrays can hold symbols."""
    numpy = types.SimpleNamespace(**vars(np) | {"zeros": lambda shape: np.zeros(shape, object)})
    names = {
        "__builtins__": vars(builtins) | {"__import__": lambda *_: numpy},
        "to_scalar": lambda value: np.ravel(value)[0],
    }
    return types.FunctionType(function.__code__, function.__globals__ | names)


def _entry(problem: Any, table: str, index: int, default: Any) -> Any:
    entries = getattr(problem, table, ())
    return default if index >= len(entries) or entries[index] is None else entries[index]


class Problem:
    """One problem: minimise the cost with equalities = 0, inequalities <= 0 and bounds.

    Attributes
    ----------
    sources : list of (str, str)
        Each function's kind of edge, and its source.
    """

    def __init__(self, name: str) -> None:
        if (path := str(_folder() / "src")) not in sys.path:
            sys.path.append(path)
        self.name = name
        own = self._own = getattr(importlib.import_module(f"python_problems.{name}"), name)()
        own.getglobs()
        self.start = np.ravel(own.x0).astype(float)
        self.lower, self.upper = (_bounds(getattr(own, side)) for side in ("xlower", "xupper"))
        low, high = (_bounds(getattr(own, side, [])) for side in ("clower", "cupper"))
        # Each row is a constraint's number, a sign and a limit.
        self._rows = {
            "equality": [(i, 1.0, low[i]) for i in np.flatnonzero(low == high)],
            "inequality": [
                (i, sign, limits[i])
                for sign, limits in ((1.0, high), (-1.0, low))
                for i in np.flatnonzero((low < high) & np.isfinite(limits))
            ],
        }
        self._has_cost = len(getattr(own, "objgrps", ())) > 0 or hasattr(own, "H")
        self._matrix = own.A.toarray() if hasattr(own, "A") else np.zeros((0, 0))
        self._functions: dict[str, Any] = {}
        self.sources = [
            (kind, source) for kind in ("cost", *self._rows) for source in self._write(kind)
        ]

    def functions(self, numpy: Any = np) -> list[tuple[str, Callable[[Any], Any]]]:
        """Return each function with its kind of edge, calling the given stand-in for numpy."""
        found = []
        for kind, source in self.sources:
            names = {"np": numpy, "inf": np.inf, "nan": np.nan, "__name__": self.name}
            exec(source, names)
            found.append((kind, names["function"]))
        return found

    def cost(self, x: Array) -> tuple[float, Array]:
        """Return S2MPJ's own cost and gradient."""
        value, gradient = self._own.fgx(x[:, None]) if self._has_cost else (0.0, 0 * x)
        return float(value), np.ravel(gradient)

    def hessian(self, x: Array) -> Array:
        """Return S2MPJ's own Hessian of the cost."""
        if not self._has_cost:
            return np.zeros((len(x), len(x)))
        found = self._own.fgHx(x[:, None])[2]
        return np.asarray(found.toarray() if hasattr(found, "toarray") else found)

    def constraints(self, x: Array) -> tuple[Array, Array, Any]:
        """Return S2MPJ's own rows and their Jacobian, and which of them are equalities."""
        rows = [*self._rows["equality"], *self._rows["inequality"]]
        if not rows:
            return np.zeros(0), np.zeros((0, len(x))), np.zeros(0, dtype=bool)
        values, jacobian = self._own.cJx(x[:, None])
        index, sign, limit = map(np.array, zip(*rows, strict=True))
        is_equality = np.arange(len(rows)) < len(self._rows["equality"])
        slopes = sign[:, None] * jacobian.toarray()[index]
        return sign * (np.ravel(values)[index] - limit), slopes, is_equality

    def _write(self, kind: str) -> Iterator[str]:
        """Yield the sources of the functions of one kind."""
        own = self._own
        if kind == "cost":
            parts = [(group, 1.0, 0.0) for group in getattr(own, "objgrps", ())]
            parts += [(None, 0.5, 0.0)] * hasattr(own, "H")
        else:
            parts = [(own.congrps[i], sign, limit) for i, sign, limit in self._rows[kind]]
        while parts:
            listing, results = _Listing(), list[Any]()
            x = np.array([listing.emit(f"x[{j}]") for j in range(len(self.start))])
            while parts and len(listing.lines) < _OPERATIONS:
                group, factor, limit = parts.pop(0)
                value = x @ own.H.toarray() @ x if group is None else self._group(int(group), x)
                results.append(factor * (value + -limit))
            yield listing.source([sum(results)] if kind == "cost" else results)

    def _group(self, group: int, x: Any) -> Any:
        own = self._own
        value = -float(np.ravel(_entry(own, "gconst", group, 0.0))[0])
        if group < len(self._matrix):
            value += self._matrix[group] @ x[: self._matrix.shape[1]]
        weights = _entry(own, "grelw", group, None)
        for k, element in enumerate(_entry(own, "grelt", group, ())):
            inputs = x[list(own.elvar[element]), None]
            term = self._call(own.elftype[element], inputs, element, x[0].listing)
            value += term if weights is None else float(weights[k]) * term
        if (outer := _entry(own, "grftype", group, "TRIVIAL")) != "TRIVIAL":
            value = self._call(outer, value, group, x[0].listing)
        scale = float(_entry(own, "gscale", group, 1.0))
        return value / scale if abs(scale) > 1e-15 and scale != 1 else value

    def _call(self, name: str, inputs: Any, number: int, listing: _Listing) -> Any:
        if name not in self._functions:
            self._functions[name] = _on_symbols(getattr(self._own, name))
        return listing.all_branches(lambda: self._functions[name](self._own, 1, inputs, number))


def _bounds(given: Any) -> Array:
    values = np.ravel(given).astype(float)
    return np.where(np.abs(values) < _NO_BOUND, values, np.copysign(np.inf, values))
