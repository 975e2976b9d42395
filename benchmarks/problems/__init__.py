"""Problems with known answers, for the tests and the benchmarks, in one module per subject.

Minimum time: `PUBLISHED` holds standard problems from the literature, `AWKWARD` small ones on which
a straight line is a bad guess, `FURTHER` a wider range of models and scales, and `REAL_SIZE` large
or costly models. `OTHER_COSTS` holds problems with other costs or ends, and `TRACKING` closed loops
of growing size and difficulty.

Each `best` is the least value that CasADi and IPOPT reached or confirmed, so a better one may
exist. A source that begins with "after" was not checked against the paper that it names.
"""

from . import (
    aircraft,
    arms,
    chains,
    harder_loops,
    mechanisms,
    processes,
    quadrotors,
    racing,
    spacecraft,
    textbook,
    vehicles,
)
from .case import Case
from .cost_case import CostCase
from .textbook import VAN_DER_POL
from .tracking_loop import TrackingLoop

__all__ = [
    "AWKWARD",
    "FURTHER",
    "OTHER_COSTS",
    "PUBLISHED",
    "REAL_SIZE",
    "TRACKING",
    "VAN_DER_POL",
    "Case",
    "CostCase",
    "TrackingLoop",
]

PUBLISHED = (
    textbook.SPEED_LIMITED_MASS,
    textbook.BRACHISTOCHRONE,
    textbook.ZERMELO,
    processes.DIELECTROPHORESIS,
    textbook.PARTICLE_STEERING,
    arms.TWO_LINK_ARM,
    arms.ROBOT_ARM,
    spacecraft.LAUNCH,
)
AWKWARD = (
    vehicles.UNICYCLE_SIDEWAYS,
    vehicles.UNICYCLE_ROUND_DISC,
    vehicles.CAR_PARKING,
    mechanisms.PENDULUM_SWING_UP,
    textbook.RATE_LIMITED_MASS,
)
FURTHER = (
    mechanisms.CART_POLE_SWING_UP,
    mechanisms.ACROBOT_SWING_UP,
    quadrotors.PLANAR_FLIP,
    aircraft.SMOOTH_CLIMB,
    spacecraft.EARTH_MARS_TRANSFER,
    spacecraft.REORIENTATION,
    mechanisms.CONTAINER_CRANE,
    textbook.BRACHISTOCHRONE_WITH_WALL,
    spacecraft.MOON_LANDING,
    vehicles.DUBINS_U_TURN,
    textbook.TRIPLE_INTEGRATOR,
    aircraft.F8_STALL_RECOVERY,
    processes.STIRRED_TANK,
    spacecraft.FREE_FLYING_ROBOT,
    vehicles.TRUCK_AND_TRAILER,
    vehicles.CORNERING,
    processes.BUCK_CONVERTER,
)
REAL_SIZE = (
    quadrotors.SIDESTEP,
    quadrotors.FLIP,
    quadrotors.ASCENT,
    aircraft.BRYSON_CLIMB,
    racing.DOUBLE_LANE_CHANGE,
    arms.MANUTEC,
    mechanisms.DOUBLE_PENDULUM_SWING_UP,
    processes.VAN_DE_VUSSE,
    chains.REST_TO_REST,
    spacecraft.LOW_THRUST,
)
OTHER_COSTS = (
    spacecraft.GODDARD,
    spacecraft.SHUTTLE_REENTRY,
    textbook.HYPERSENSITIVE,
    textbook.BRYSON_DENHAM,
    textbook.VAN_DER_POL_QUADRATIC,
    racing.PERIODIC_LAP,
    quadrotors.THROUGH_GATES,
)
TRACKING = (
    mechanisms.CART_POLE_LOOP,
    quadrotors.HOVER_LOOP,
    chains.SHORT_LOOP,
    chains.LONG_LOOP,
    harder_loops.SOFT_SPEED_LIMITS,
    harder_loops.ROUND_A_DISC,
    harder_loops.LONG_HORIZON,
    harder_loops.STIFF_CART,
    harder_loops.FIGURE_OF_EIGHT,
)
