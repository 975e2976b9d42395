"""The levels at which control passes between an MPC and an LQR, in Python and in C.

A level is a squared distance from the target, in radii of the LQR's region.
"""

# The LQR keeps control within this many radii, plus the noise, and beyond them as long as its
# Lyapunov function is within this factor of the expected value.
RADIUS_MARGIN, ENERGY_MARGIN = 1.1, 2.0
# The noise estimate, as a level, never falls below this, so that it can rise quickly.
LEAST_JITTER = 4e-4
# Inside a designed region, a jump is a push if it has at least this level, and is this many times
# the level of all recent ones, of which there must have been a few.
LEAST_PUSH, SUDDEN, CALM_STEPS = 0.04, 100.0, 5
# A start within a tenth of the radius is no move, and a move has arrived at a hundredth of its
# length.
LEAST_MOVE, ARRIVED = 1e-2, 1e-4
# By the time that its plan was to arrive, the MPC must have halved the distance.
PROGRESS = 0.25
# A plan is late once its arrival has slipped by this share of the time since it was made.
LATE = 0.1
# Beyond this level, a model error can carry the state out of the region within one step.
EDGE = 0.7
