"""The four kinds of edge, and the decorators that make an edge type from a function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, overload

import cloudpickle

from .arguments import as_choice, as_positive
from .errors import ModelError
from .kernels.function import Function, name_of
from .kernels.snapshot import Wrapper

KINDS = ("cost", "least_squares", "equality", "inequality")
COST, LEAST_SQUARES, EQUALITY, INEQUALITY = range(4)
LOSSES = ("linear", "soft_l1", "huber", "cauchy", "arctan")
LINEAR, SOFT_L1, HUBER, CAUCHY, ARCTAN = range(5)


@dataclass(frozen=True, eq=False)
class EdgeType(Wrapper):
    """A function and its role in the problem. Make one with a decorator such as `equality`.

    Calling it calls the function.

    Attributes
    ----------
    function : callable
        Takes one argument per vertex.
    kind : {"cost", "least_squares", "equality", "inequality"}
        What the function's value means.
    name : str
        What messages and pictures call edges of this type.
    linear, jacobian, freeze
        See `equality`.
    loss, f_scale
        See `least_squares`.
    """

    function: Callable[..., Any] = field(repr=False)
    kind: str
    name: str
    linear: bool = False
    jacobian: Callable[..., Any] | None = field(default=None, repr=False)
    freeze: bool = field(default=False, repr=False)
    loss: str = field(default="linear", repr=False)
    f_scale: float = field(default=1.0, repr=False)

    def __post_init__(self) -> None:
        as_choice(self.kind, "kind", KINDS)
        as_choice(self.loss, "loss", LOSSES)
        object.__setattr__(self, "f_scale", as_positive(self.f_scale, "f_scale"))
        if self.kind != "least_squares" and (self.loss, self.f_scale) != ("linear", 1.0):
            raise ModelError(
                f"loss and f_scale are for least_squares, but {self.name} is of kind {self.kind}"
            )
        if not callable(self.function):
            raise ModelError(f"{self.kind} needs a function, not {self.function!r}")
        if self.jacobian is not None and not callable(self.jacobian):
            raise ModelError(f"jacobian of {self.name} must be a function, not {self.jacobian!r}")

    def __call__(self, *arguments: Any) -> Any:
        """Call the function."""
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle finds functions by name, and the decorator has taken that name over.
        return _unpickle, (cloudpickle.dumps(vars(self)),)

    def frozen(self) -> EdgeType:
        """Return this type with the present values of the globals and closures that it reads."""
        function, jacobian = (
            item
            if item is None or isinstance(item, Function)
            else Function(item, freeze=self.freeze)
            for item in (self.function, self.jacobian)
        )
        assert function is not None
        return replace(self, function=function, jacobian=jacobian)


def _unpickle(data: bytes) -> EdgeType:
    return EdgeType(**cloudpickle.loads(data))


class _Decorator(Protocol):
    @overload
    def __call__(
        self,
        function: Callable[..., Any],
        *,
        linear: bool = ...,
        jacobian: Callable[..., Any] | None = ...,
        freeze: bool = ...,
        name: str | None = ...,
        loss: str = ...,
        f_scale: float = ...,
    ) -> EdgeType: ...

    @overload
    def __call__(
        self,
        *,
        linear: bool = ...,
        jacobian: Callable[..., Any] | None = ...,
        freeze: bool = ...,
        name: str | None = ...,
        loss: str = ...,
        f_scale: float = ...,
    ) -> Callable[[Callable[..., Any]], EdgeType]: ...


_PARAMETERS = """

    Use it bare or with options, as in ``@{kind}(linear=True)``.

    Parameters
    ----------
    function : callable
        Takes one argument per vertex: a float if the vertex was made from one, or else a 1-D
        array. Returns a scalar, tuple, list or array.
    linear : bool
        A promise that the function is linear in its free arguments. Its second derivatives are
        then not computed.
    jacobian : callable, optional
        Takes the same arguments and returns a matrix with a row per output and a column per
        component of the arguments, in order. Columns of trailing parameters may be left out.
    freeze : bool
        Compile the function even if it reads objects, lists or dicts, with the values that they
        have when the first edge of this type joins a graph.
    name : str, optional
        Defaults to the function's name.{loss}

    Returns
    -------
    EdgeType
    """
_LOSS = """
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"}
        Makes the fit robust to outliers. Each residual r then costs
        ``f_scale**2 * rho((r / f_scale)**2)``, with rho as in `scipy.optimize.least_squares`.
        The sum has no factor 1/2, so it is twice scipy's cost.
    f_scale : float
        The size of residual at which the loss starts to discount it."""


def _decorator(kind: str, summary: str) -> _Decorator:
    def decorate(
        function: Callable[..., Any] | None = None,
        *,
        linear: bool = False,
        jacobian: Callable[..., Any] | None = None,
        freeze: bool = False,
        name: str | None = None,
        loss: str = "linear",
        f_scale: float = 1.0,
    ) -> Any:
        def make(function: Callable[..., Any]) -> EdgeType:
            function = function.function if isinstance(function, EdgeType) else function
            label = name_of(function) if name is None else str(name)
            return EdgeType(
                function, kind, label, bool(linear), jacobian, bool(freeze), loss, f_scale
            )

        return make if function is None else make(function)

    decorate.__name__ = decorate.__qualname__ = kind
    extra = _LOSS if kind == "least_squares" else ""
    decorate.__doc__ = summary + _PARAMETERS.format(kind=kind, loss=extra)
    return decorate


cost = _decorator("cost", "Make an edge type whose scalar value is added to the cost.")
least_squares = _decorator(
    "least_squares", "Make an edge type whose sum of squares is added to the cost."
)
equality = _decorator("equality", "Make an edge type whose values must be zero.")
inequality = _decorator("inequality", "Make an edge type whose values must be at most zero.")


@cost(linear=True)
def penalty(slack: Any, weight: float) -> float:
    """Charge for the amount by which a soft inequality is broken."""
    return weight * sum(slack)


@cost
def quadratic_penalty(slack: Any, prices: Any) -> float:
    """Charge for that amount, and for its square."""
    return prices[0] * sum(slack) + prices[1] * sum(slack * slack)


def softened(hard: EdgeType) -> EdgeType:
    """Return a frozen inequality with one more argument, a slack that is subtracted from it."""
    function = hard.function
    return inequality(
        lambda *arguments: function(*arguments[:-1]) - arguments[-1],
        linear=hard.linear,
        jacobian=hard.jacobian and _without_last(hard.jacobian),
        name=hard.name,
    )


def _without_last(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: function(*arguments[:-1])
