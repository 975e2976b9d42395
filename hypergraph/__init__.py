"""Sparse nonlinear programs, written as hypergraphs."""

from .errors import ModelError
from .kernels.function import Function

__all__ = ["Function", "ModelError"]
