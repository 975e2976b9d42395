"""IPOPT, through cyipopt."""

from .backend import Ipopt

__all__ = ["Ipopt"]
