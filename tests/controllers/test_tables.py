"""Models with tables, and with a domain that ends at a bound."""

import math

import numpy as np
import pytest
from scipy import interpolate as si

from hyperocp.benchmarks.problems import aircraft, climb_tables
from hyperocp.controllers import MinimumTime
from hyperocp.plants import Plant


def climb_with(interpolate):
    """Return Bryson's climb as its owner would write it, from the benchmark's data."""

    def curve(spline, last):
        knots = np.array([piece[0] for piece in spline.args[1]] + [last])
        return interpolate(knots, spline(knots))

    density, sound = (curve(f, 9e4) for f in (climb_tables.density, climb_tables.speed_of_sound))
    slope, drag_0, induced = (
        curve(getattr(climb_tables, name), 1.8)
        for name in ("lift_slope", "zero_lift_drag", "induced_drag")
    )
    centres, top = np.array(climb_tables._BASIS)[:, :2], np.array([1.8, 70000])
    engine = si.RBFInterpolator(centres, climb_tables.thrust(*(centres * top).T), kernel="cubic")

    def climb(x, u):
        height, speed, angle, mass = x
        mach = np.fmin(speed / sound(height), 5.0)
        thrust = engine(np.array([[mach, height]]) / top)[0]
        force, lift = 265 * density(height) * speed**2, slope(mach) * u[0]
        drag = drag_0(mach) + induced(mach) * lift * u[0]
        return (
            speed * np.sin(angle),
            (thrust * np.cos(u[0]) - force * drag) / mass - 32.174 * np.sin(angle),
            ((thrust * np.sin(u[0]) + force * lift) / mass - 32.174 * np.cos(angle)) / speed,
            -thrust / (32.174 * 1600),
        )

    case = aircraft.BRYSON_CLIMB
    return MinimumTime(Plant(climb, 4, 1), 50, u_bounds=case.u_bounds, x_bounds=case.x_bounds)


@pytest.mark.filterwarnings("error::hyperocp.hypergraph.SlowFunctionWarning")
def test_brysons_climb_with_scipys_tables():
    case = aircraft.BRYSON_CLIMB
    plan = climb_with(si.CubicSpline).solve(case.start, case.target, guess="line", tf_guess=300)
    assert plan.tf == pytest.approx(320.72, abs=0.01)


@pytest.mark.parametrize("varying", [False, True])
def test_inner_stages_stay_where_a_root_is_defined(varying):
    def mass(x, u):
        return x[1], u[0] - 0.1 * math.sqrt(x[1])

    plant = Plant((lambda t, x, u: mass(x, u)) if varying else mass, 2, 1, time_varying=varying)
    problem = MinimumTime(plant, 50, u_bounds=(-1, 1), x_bounds=([None, 0], None))
    assert problem.solve([0, 0], [1, 0]).tf == pytest.approx(2.0037, abs=1e-4)
