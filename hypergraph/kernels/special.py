"""Versions of scipy.special's functions that also take tracers."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .elementwise import NUMBERS, apply, below, choose
from .primitives import special_function
from .tape import Untraceable, flatten, tape_of


def _expit(x: Any) -> Any:
    # Either side keeps its digits, and cannot overflow.
    is_negative = below(x, 0.0)
    small = apply("exp", choose(is_negative, x, -x))
    return choose(is_negative, small, 1.0) / (1 + small)


def _logsumexp(values: Any) -> Any:
    terms = flatten(values)
    largest = functools.reduce(lambda a, b: choose(below(a, b), b, a), terms)
    return largest + apply("log", sum(apply("exp", term - largest) for term in terms))


# These have exact derivatives, and can be exported.
_RULES: dict[str, Callable[..., Any]] = {
    "erf": lambda x: apply("erf", x),
    "erfc": lambda x: apply("erfc", x),
    "ndtr": lambda x: apply("erfc", -x / math.sqrt(2)) / 2,
    "expit": _expit,
    "log_expit": lambda x: -NUMBERS["logaddexp"](0.0, -x),
    "logit": lambda x: apply("log", x / (1 - x)),
    "xlogy": lambda x, y: choose(x, x * apply("log", y), 0.0),
}
_OF_ARRAYS: dict[str, Callable[[Any], Any]] = {
    "logsumexp": _logsumexp,
    "softmax": lambda values: np.exp(np.asarray(values) - _logsumexp(values)),
    "softplus": np.frompyfunc(lambda x: NUMBERS["logaddexp"](0.0, x), 1, 1),
}


def special_stand_in(function: Any) -> Callable[..., Any]:
    """Return the version of one of scipy.special's functions that takes tracers."""
    name = function.__name__

    def scalar(*values: Any) -> Any:
        if not tape_of(*values):
            return function(*values)
        if name in _RULES:
            return _RULES[name](*values)
        if primitive := special_function(name, len(values)):
            return primitive.record(values)[0]
        raise Untraceable(f"it calls scipy.special.{name}")

    def whole(*values: Any, **options: Any) -> Any:
        if not tape_of(*values):
            plain = (np.asarray(x).tolist() if isinstance(x, np.ndarray) else x for x in values)
            return function(*plain, **options)
        if options or (name in _OF_ARRAYS and len(values) > 1):
            raise Untraceable(f"it calls scipy.special.{name} with options")
        return _OF_ARRAYS.get(name, np.frompyfunc(scalar, len(values), 1))(*values)

    return whole
