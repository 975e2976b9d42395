"""The one lock under which functions are traced and compiled."""

from ..guard import hold_during_fork
from ..native import COMPILING

__all__ = ["COMPILING"]

hold_during_fork(COMPILING)
