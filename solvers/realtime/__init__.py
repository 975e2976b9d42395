"""The warm-started solver for closed loops, which makes a whole step in one compiled call."""

from .stepper import Shift, Stepper

__all__ = ["Shift", "Stepper"]
