"""Dynamics, built-in models, accurate simulation, linearisation and steady states."""

from .conversion import as_plant, linear_plant
from .models import ecp220, van_der_pol
from .plant import Plant

__all__ = ["Plant", "as_plant", "ecp220", "linear_plant", "van_der_pol"]
