"""Sequential quadratic programming on OSQP."""

from .backend import Sqp

__all__ = ["Sqp"]
