"""The catalogue of general NLPs is right: a solver that is not ours reaches each optimum."""

import casadi as ca
import numpy as np
import pytest
from known_nlps import PROBLEMS

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*casadi:FutureWarning")


@pytest.mark.parametrize("problem", PROBLEMS, ids=repr)
def test_casadi_reaches_the_published_optimum(problem):
    z = ca.SX.sym("z", len(problem.start))
    equalities, inequalities = (rows(z) if rows else () for rows in (problem.eq, problem.ineq))
    nlp = {"x": z, "f": problem.cost(z), "g": ca.vertcat(*equalities, *inequalities)}
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0.0}
    solver = ca.nlpsol("check", "ipopt", nlp, {"print_time": False, "ipopt": settings})
    floor = [0] * len(equalities) + [-np.inf] * len(inequalities)
    found = solver(x0=problem.start, lbx=problem.lower, ubx=problem.upper, lbg=floor, ubg=0)
    point = found["x"].full().ravel()
    assert problem.violation(point) < 1e-7
    assert problem.cost(point) == pytest.approx(problem.best, rel=1e-7, abs=1e-8)


def test_violation_sees_bounds_equalities_and_inequalities():
    hs71 = next(problem for problem in PROBLEMS if problem.number == 71)
    assert hs71.violation([1, 5, 5, 1]) == 12
    assert hs71.violation([0, 2, 0, 6]) == 25
    assert PROBLEMS[0].violation([0, -2]) == 0.5
