import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hyperocp.controllers import (
    Ellipse,
    Lqr,
    check_inclusion,
    controllable_set,
    region_of_attraction,
    simulate,
    worst_case_set,
)
from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant, linear_plant, van_der_pol

PAPER_ELLIPSE = np.array([[16.65, 14.03], [14.03, 18.19]])
MASS = Plant(lambda x, u: (x[1], u[0]), 2, 1)
UNIT = {"u_bounds": (-1, 1)}


def least_time(position, speed):
    """The double integrator's closed form, for abs(u) <= 1."""
    side = np.where(position + speed * np.abs(speed) / 2 >= 0, 1, -1)
    return side * speed + 2 * np.sqrt(np.maximum(side * position + speed**2 / 2, 0))


@settings(max_examples=8)
@given(st.integers(1, 30), st.floats(0.01, 100))
def test_samples_can_reach_the_target_in_time(N, t):
    points = controllable_set(MASS, [0, 0], N, t, samples=2000, **UNIT).points
    assert least_time(*points).max() == pytest.approx(t, rel=1e-6)


def test_samples_follow_a_state_bound():
    """With speed 1 at most, 4 s cover 3.5 when the start is at full speed, and 3 from rest."""
    bounds = ([None, -1], [None, 1])
    x = controllable_set(MASS, [0, 0], 20, 4, x_bounds=bounds, samples=4000, **UNIT).points
    assert np.abs(x[1]).max() <= 1
    assert x[0].max() == pytest.approx(3.5, abs=0.02)
    assert x[0, np.abs(x[1]) < 0.05].max() == pytest.approx(3, abs=0.1)


def test_reverse_time_is_accurate_over_a_long_interval():
    points = controllable_set(linear_plant(-1, 1), 0, 1, 5, samples=500, **UNIT).points
    assert points.max() == pytest.approx(np.exp(5) - 1, rel=1e-4)


def test_corner_of_the_papers_figure():
    x = controllable_set(van_der_pol, [0, 0], 2, 0.1, integrator="euler", **UNIT).points
    assert x[:, x[1].argmin()] == pytest.approx([0.0025, -0.0975])


def test_corollary_1_holds_for_the_paper_and_fails_for_a_longer_horizon():
    def check(N_min):
        reached = worst_case_set(van_der_pol, [0, 0], N_min, 0.05, samples=2000, **UNIT)
        return check_inclusion(reached, PAPER_ELLIPSE)

    assert check(3).holds
    assert not check(12).holds
    assert check(1).margin == 1


def test_margin_in_closed_form():
    reached = worst_case_set(linear_plant(0, 1), 5, 3, 0.25, samples=500, **UNIT)
    inclusion = check_inclusion(reached, Ellipse(1 / 2**2))
    assert (inclusion.margin, abs(inclusion.worst[0] - 5)) == pytest.approx((0.75, 0.5))


def test_attraction_of_a_saturated_unstable_plant():
    lqr = Lqr(linear_plant(1, 1), 1, 1, dt=0.01)
    attraction = region_of_attraction(lqr, 0, saturate=True, **UNIT)
    assert attraction.ellipse.half_widths == pytest.approx([1], rel=0.01)


def test_largest_ellipse_in_a_box():
    """Decoupled first-order loops never overshoot, so the region is the box itself."""
    lqr = Lqr(linear_plant(np.zeros((3, 3)), np.eye(3)), 1, 1, dt=0.05)
    widths = np.array([1.0, 2.0, 5.0])
    ellipse = region_of_attraction(lqr, [0, 0, 0], x_bounds=(-widths, widths)).ellipse
    assert ellipse.half_widths == pytest.approx(widths, rel=0.04)


def test_van_der_pol_attraction_is_near_the_papers_and_holds_in_simulation():
    lqr = Lqr(van_der_pol, [2, 0.01], 0.1, dt=0.01)
    attraction = region_of_attraction(lqr, [0, 0], **UNIT)
    assert attraction.ellipse.matrix == pytest.approx(PAPER_ELLIPSE, rel=0.15)
    for start in attraction.ellipse.boundary(12).T:
        run = simulate(van_der_pol, lqr, start, [0, 0], 4)
        assert np.abs(run.inputs).max() <= 1.005
        assert np.abs(run.states[:, -1]).max() < 0.01
    ax = attraction.plot(label="$attraction")
    controllable_set(MASS, [0, 0], 10, 1, samples=5000, **UNIT).plot(ax)
    assert least_time(*ax.lines[1].get_data()).min() > 0.9
    attraction.ellipse.plot(ax)
    assert attraction.ellipse.level(ax.lines[2].get_data()) == pytest.approx(1)
    plt.close("all")


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: controllable_set(MASS, [0, 0], 5, 1, u_bounds=None), "u_bounds must be finite"),
        (lambda: controllable_set(MASS, [0, 0], 5, 1, samples=10**9, **UNIT), "limit"),
        (lambda: controllable_set(MASS, [0, 0], 5, 1, x_bounds=(1, 2), **UNIT), "x_bounds"),
        (lambda: region_of_attraction(Lqr(MASS, 1, 1), [0, 0], duration=1e9), "limit"),
        (lambda: region_of_attraction(MASS, [0, 0]), "lqr must"),
        (lambda: check_inclusion(np.zeros((2, 5)), 1), "reached must"),
        (lambda: Ellipse([1, 1]).plot(states=(0, 2)), "states"),
        (lambda: Ellipse([1, 1]).level([1, 2, 3]), "offsets"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(ModelError, match=cause):
        attempt()
