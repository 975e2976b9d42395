"""The compiled line and the usual step give what the general code gives."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hyperocp.controllers import MinimumTime, TimeOptimalMPC, TrackingMPC
from hyperocp.controllers.mpc.usual_step import UsualStep
from hyperocp.plants import Plant

PLANT = Plant(lambda x, u, p: (x[1], p[0] * u[0] - x[0] * abs(x[0])), 2, 1, params=[1.0])
LIMITS = {"u_bounds": (-2, 2), "x_bounds": ([None, -1.5], [None, 1.5])}
PROBLEM = MinimumTime(PLANT, 12, **LIMITS)
CONTROLLERS = (
    TimeOptimalMPC(PROBLEM),
    TrackingMPC(PLANT, 8, 0.1, 1, 0.1, **LIMITS),
    TrackingMPC(PLANT, 8, 0.1, 1, 0.1, iterations=1, **LIMITS),
)
EVENTS = ("none", "none", "none", "push", "target", "params", "late")


def inputs_under(controller, events):
    controller.reset()
    x, target, PLANT.params, inputs = np.zeros(2), [1.0, 0.0], [1.0], []
    for event in ("none", "none", *events):
        x[1] += 0.3 * (event == "push")
        target[0] -= 0.4 * (event == "target")
        PLANT.params[0] *= 1.2 if event == "params" else 1
        command = controller.step(x, target, elapsed=0.25 if event == "late" else None)
        x = PLANT.advance(x, 0.98 * command.u, command.dt)
        inputs.append((command.u[0], command.dt, command.N))
    return inputs


@pytest.mark.parametrize("controller", CONTROLLERS)
@settings(max_examples=10)
@given(st.lists(st.sampled_from(EVENTS), min_size=4, max_size=8))
def test_usual_steps_are_full_steps(controller, events):
    with mock.patch.object(UsualStep, "take", autospec=True, side_effect=UsualStep.take) as take:
        usual = inputs_under(controller, events)
    with mock.patch.object(UsualStep, "may_follow", return_value=False):
        full = inputs_under(controller, events)
    assert take.called
    np.testing.assert_allclose(usual, full, atol=1e-5)
