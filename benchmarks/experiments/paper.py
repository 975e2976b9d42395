"""Every number that is taken from the paper: its set-ups and its printed results.

Roesmann, Makarow and Bertram, "Stabilizing Quasi-Time-Optimal Nonlinear Model Predictive Control
with Variable Discretization". Results here are only ever compared with measurements.
"""

from __future__ import annotations

from ...solvers import Ipopt, Sqp

IPOPT = Ipopt(differences="paper", exact=False)
SQP = Sqp(hessian="objective", differences="paper", exact=False)
GRIDS = ("global", "local")
REPETITIONS = 20
U_BOUNDS = (-1.0, 1.0)


class OpenLoop:
    """The Van der Pol task of the timing figure and Table I."""

    start, target = (0.0, 0.0), (0.8, 0.0)
    largest_N = 80
    # The figure's data are not published, only where its axes end.
    axis_ms = {"IPOPT": 20, "SQP": 35}
    dt = 0.1
    least_N = 16
    sizes = (5, 16, 25, 50)
    thetas = (1.01, 1.1, 1.5)
    # Milliseconds and integral error for each size. The last error is printed as "about 0".
    table: dict[str, tuple[tuple[float, float] | None, ...]] = {
        "TOMPC": ((135.27, 0.06), (13.88, 0.06), (49.25, 0.06), (174.16, 0.06)),
        "l1, theta 1.01": (None, (4.05, 0.04), (7.38, 0.04), (9.88, 0.04)),
        "l1, theta 1.1": (None, (4.46, 0.04), (6.14, 0.04), (12.88, 0.04)),
        "l1, theta 1.5": (None, (8.81, 0.04), (9.91, 0.04), (30.12, 0.04)),
        "local grid": ((3.18, 0.07), (3.52, 0.04), (4.45, 0.02), (7.58, 0.0)),
    }
    error_digits = 2


class Patterns:
    """The drawn Hessians: their entries and their order."""

    N = 10
    hessians = {"global": (239, 29), "local": (284, 38)}


class ClosedLoop:
    """The Van der Pol task with dual mode."""

    starts = ((-1.04, 0.56), (0.1, -0.5), (0.6, 0.6))
    target = (0.0, 0.0)
    N, N_min, compared_N_min = 50, 3, 2
    dt_min, dt_max = 0.001, 0.05
    duration = 5.0
    Q, R = (2.0, 0.1), 0.1
    K, K_digits = (3.5737, 3.8711), 4
    ellipse = ((16.65, 14.03), (14.03, 18.19))
    attraction_grid = 0.2
    # A corner of the region that is drawn for `compared_N_min`.
    corner = (0.0025, -0.0975)


class Ecp:
    """The task on the ECP Model 220."""

    u_max, speed_max = 0.5, 5.0
    N, N_min, l1_N = 20, 2, 40
    dt_ref, dt_min = 0.05, 0.001
    duration = 11.0
    Q, R = (1.0, 0.1), 1.0
    K, K_digits = ((0.711, 0.131), (-0.703, -0.130)), 3
    ellipse = ((2.2, 0.38), (0.38, 0.11))
    # The printed A22 is a tanh(b x2) - c.
    A22 = (12.63, 5.0, 14.1)
