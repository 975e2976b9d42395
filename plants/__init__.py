"""Dynamics, built-in models, accurate simulation, linearisation and steady states."""

from .conversion import as_plant, linear_plant
from .models import ecp220, van_der_pol
from .plant import Plant
from .robot import Robot, from_urdf

__all__ = ["Plant", "Robot", "as_plant", "ecp220", "from_urdf", "linear_plant", "van_der_pol"]
