import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.benchmarks.problems import (
    AWKWARD,
    FURTHER,
    OTHER_COSTS,
    PUBLISHED,
    REAL_SIZE,
    TRACKING,
    VAN_DER_POL,
    Case,
)
from hyperocp.hypergraph import Function, ModelError

CASES = (VAN_DER_POL, *PUBLISHED, *AWKWARD, *FURTHER, *REAL_SIZE, *OTHER_COSTS)
MASS = Case(
    name="mass",
    source="closed form",
    dynamics=lambda x, u: (x[1], u[0]),
    states=2,
    inputs=1,
    start=(0, 0),
    target=(1, 0),
    u_bounds=(-1, 1),
    tf_guess=2,
    best=2,
)
# Full push, then full brake, on four intervals; RK4 is exact for it.
STATES = np.array([[0, 0.125, 0.5, 0.875, 1], [0, 0.5, 1, 0.5, 0]])
INPUTS = np.array([[1.0, 1, -1, -1]])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_case_is_consistent(case):
    start = np.array([0.5 if value is None else value for value in case.start], dtype=float)
    rates = case.dynamics(start, np.full(case.inputs, 0.1))
    assert len(rates) == len(case.start) == len(case.target) == case.states
    assert np.isfinite(rates).all()
    assert pickle.loads(pickle.dumps(case)).dynamics(start, np.full(case.inputs, 0.1)) == rates
    if case.published is not None:
        assert case.best == pytest.approx(case.published, rel=4e-3)


@pytest.mark.parametrize("loop", TRACKING, ids=lambda loop: loop.name)
def test_set_point_of_a_loop_is_an_equilibrium(loop):
    assert loop.dynamics(loop.target, loop.u_target) == pytest.approx([0] * loop.states, abs=1e-12)


@pytest.mark.parametrize("case", [*REAL_SIZE, *TRACKING], ids=lambda case: case.name)
def test_large_models_can_be_traced(case):
    x, u = np.array(case.start, dtype=float), np.full(case.inputs, 0.1)
    assert Function(case.dynamics).routine([x, u]).tape is not None


def test_names_are_distinct():
    assert len({case.name for case in CASES}) == len(CASES)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, 0),
        ({"target": (None, 0)}, 0),
        ({"target": (1 + 2 * np.pi, 0), "angles": (0,)}, 0),
        ({"target": (1.25, 0)}, 0.25),
        ({"start": (0, 0.1)}, 0.1),
        ({"u_bounds": (-0.5, None)}, 0.25),
        ({"x_bounds": (None, (None, 0.7))}, 0.3),
        ({"du_bounds": (-4, 4)}, 0),
        ({"du_bounds": (-2, 2)}, 0.5),
        ({"path": lambda x, u: (x[1] * u[0] - 0.1,)}, 0.4),
        ({"dynamics": lambda x, u: (x[1], np.sqrt(u[0]))}, np.inf),
    ],
)
def test_violation_measures_each_kind_of_miss(change, expected):
    assert replace(MASS, **change).violation(2, STATES, INPUTS) == pytest.approx(expected)


@given(st.floats(-6, 6), st.floats(-1e3, 1e3), st.floats(0.001, 0.1))
def test_violation_ignores_units_and_offsets(exponent, offset, error):
    unit = 10.0**exponent
    ends = {"start": (offset * unit, 0), "target": ((offset + 1) * unit, 0)}
    case = replace(MASS, u_bounds=(-unit, unit), **ends)
    states = STATES + [[offset], [0]]
    states[0, 2] += error
    assert case.violation(2, states * unit, INPUTS * unit) == pytest.approx(error, rel=1e-6)


def test_noise_on_a_resting_row_is_no_violation():
    case = replace(
        MASS, dynamics=lambda x, u: (x[1], u[0], 0.0), states=3, start=(0, 0, 0), target=(1, 0, 0)
    )
    assert case.violation(2, np.vstack([STATES, [0, 1e-13, -1e-12, 0, 0]]), INPUTS) < 1e-9


def test_violation_refuses_a_transposed_plan():
    with pytest.raises(ModelError, match="shapes"):
        MASS.violation(2, STATES.T, INPUTS.T)
