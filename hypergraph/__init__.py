"""Sparse nonlinear programs, written as hypergraphs."""

from .errors import ModelError

__all__ = ["ModelError"]
