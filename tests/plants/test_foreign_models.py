"""Models of other libraries. Each library's own values are the reference."""

import functools
import importlib.metadata
import math
import pickle

import numpy as np
import pytest
import scipy.special

from hyperocp.controllers import MinimumTime, OptimalControl, TrackingMPC
from hyperocp.hypergraph import (
    Function,
    Graph,
    ModelError,
    check_derivatives,
    cost,
    routes_of,
    sparsity,
)
from hyperocp.plants import Plant, as_plant, from_urdf

POINTS = np.random.default_rng(0).uniform(-1.5, 1.5, (3, 20))
pytestmark = pytest.mark.filterwarnings("ignore::hyperocp.hypergraph.SlowFunctionWarning")


def is_traced(function):
    return {route.route for route in function.routes} == {"trace"}


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_casadi_functions_are_traced(kind):
    ca = pytest.importorskip("casadi")
    x, u, p = (getattr(ca, kind).sym(name, size) for name, size in (("x", 2), ("u", 1), ("p", 1)))
    odd = [ca.if_else(x[0] > 0, ca.erf(x[1]), ca.atan2(x[1], u)), ca.fmax(x[0], u) ** 3, 0]
    theirs = ca.Function("odd", [x, u], [ca.vertcat(*odd), x / (2 + ca.cos(u))])
    ours = pickle.loads(pickle.dumps(Function(theirs)))
    expected = np.vstack(theirs(POINTS[:2], POINTS[2:]))
    assert ours.map(POINTS[:2], POINTS[2:]) == pytest.approx(expected) and is_traced(ours)

    plant = as_plant(ca.Function("cart", [x, u, p], [ca.vertcat(x[1], p * u)]))
    plant.params = [4]
    assert MinimumTime(plant, 20, u_bounds=(-1, 1)).solve([0, 0], [1, 0]).tf == pytest.approx(1)
    assert {route.route for route in routes_of(plant)} == {"trace"}


def test_torch_modules_run_in_double_precision():
    torch = pytest.importorskip("torch")
    nn = torch.nn
    torch.manual_seed(0)

    class Residual(nn.Module):
        def __init__(self):
            super().__init__()
            kinds = (
                nn.Tanh,
                nn.ReLU,
                nn.GELU,
                nn.SiLU,
                nn.ELU,
                nn.Softplus,
                nn.LeakyReLU,
                nn.Sigmoid,
            )
            layers = [layer for kind in kinds for layer in (nn.Linear(3, 3), kind())]
            self.net = nn.Sequential(*layers, nn.Linear(3, 50), nn.Linear(50, 30), nn.Linear(30, 2))

        def forward(self, z):
            return z[..., :2] + 0.5 * torch.tanh(self.net(z))

    for module, route in ((Residual(), "trace"), (nn.Sequential(nn.LayerNorm(3)), "python")):
        ours = Function(module)
        for _ in range(2):
            twin = pickle.loads(pickle.dumps(module.state_dict()))
            twin = {key: value.double() for key, value in twin.items()}
            expected = torch.func.functional_call(module, twin, torch.tensor(POINTS.T)).numpy().T
            assert ours.map(POINTS[:2], POINTS[2:]) == pytest.approx(expected, abs=1e-12)
            assert ours.routes[0].route == route
            with torch.no_grad():  # as training does
                list(module.parameters())[-1].add_(0.5)


def test_a_wide_net_stays_on_the_trace():
    rng = np.random.default_rng(0)
    A, B, C = rng.normal(size=(301, 3)), rng.normal(size=(250, 301)) / 17, rng.normal(size=(250, 6))

    def net(z):
        return np.dot(np.tanh(B @ np.tanh(A @ z)), C)

    function = Function(net)
    assert function.map(POINTS) == pytest.approx(np.transpose([net(z) for z in POINTS.T]))
    assert is_traced(function)


@pytest.mark.parametrize(
    "f",
    [
        lambda z: scipy.special.erf(z) + scipy.special.expit(900 * z) + math.erfc(z[0]),
        lambda z: (
            scipy.special.j0(z[0]),
            scipy.special.gamma(3 + z[1]),
            scipy.special.iv(2, z[2]),
        ),
        lambda z: scipy.special.softmax(z) * scipy.special.logsumexp(z),
        lambda z: (functools.reduce(np.maximum, z), math.remainder(1.5 + 0 / (9 + z[0]), -0.2)),
        lambda z: np.logical_and.reduce((z[0] > 0, z[1] < 1)) * z[2],
    ],
)
def test_special_functions_are_traced(f):
    function = Function(f)
    assert function.map(POINTS) == pytest.approx(np.column_stack([f(z) for z in POINTS.T]))
    assert is_traced(function)


@pytest.mark.parametrize("z", [-500, 0.3, 450, 700])
def test_the_curvature_of_a_softplus_does_not_overflow(z):
    graph = Graph()
    graph.add_edge(cost(lambda z: np.log(1 + np.exp(z)) + z * z), graph.add_vertex("z", z))
    expected = 2 + scipy.special.expit(z) * scipy.special.expit(-z)
    assert sparsity.evaluate(graph).hessian.toarray() == pytest.approx(expected, rel=1e-5)


def pendulum(x, u):
    return x[1], u[0] - math.sin(x[0])


def test_a_jacobian_goes_through_the_integrator():
    calls = []

    def simulator(x, u):
        calls.append(1)
        return pendulum(x, u)

    def slopes(x, u):
        calls.append(1)
        return [[0, 1], [-math.cos(x[0]), 0]], [0, 1]

    plants = Plant(pendulum, 2, 1), Plant(simulator, 2, 1, jacobian=slopes), Plant(simulator, 2, 1)
    costs, counts = [], []
    for plant in plants:
        problem = OptimalControl(plant, 16, tf=3, running_cost=lambda x, u: u[0] ** 2)
        costs.append(problem.solve([0, 0], [2, 0], guess="line").cost)
        controller = TrackingMPC(plant, 16, 0.1, 1, 1, iterations=1)
        for k in range(3):
            calls.clear()
            controller.step([0.1, 0.01 * k], [0, 0])
        counts.append(len(calls) / (16 * 4))
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-7)
    assert counts[1] <= 5 < counts[2]

    assert check_derivatives(plants[1])
    assert not check_derivatives(Plant(simulator, 2, 1, jacobian=lambda x, u: (np.eye(2), u + x)))
    with pytest.raises(ModelError, match="jacobian of simulator"):
        wrong = Plant(simulator, 2, 1, jacobian=lambda x, u: np.ones((3, 2)))
        MinimumTime(wrong, 5, u_bounds=(-1, 1)).solve([0, 0], [1, 0])


def arm_file(name):
    try:
        files = importlib.metadata.files("example-robot-data")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("needs example-robot-data")
    return next(str(file.locate()) for file in files if file.name == f"{name}.urdf")


@pytest.mark.parametrize("name", ["ur5_robot", "ur10_robot", "ur3_robot", "z1", "talos_left_arm"])
def test_arms_equal_pinocchio(name):
    pin, path = pytest.importorskip("pinocchio"), arm_file(name)
    robot, model = from_urdf(path), pin.buildModelFromUrdf(path)
    data = model.createData()
    q, v, torque = np.random.default_rng(0).uniform(-1, 1, (3, model.nv))
    expected = pin.aba(model, data, q, v, torque - model.damping * v)
    assert robot(np.r_[q, v], torque) == pytest.approx(np.r_[v, expected], rel=1e-9, abs=1e-9)
    pin.framesForwardKinematics(model, data, q)
    frame = robot.frames[-1]
    placement = data.oMf[model.getFrameId(frame)]
    assert robot.position(frame)(np.r_[q, v]) == pytest.approx(placement.translation)
    assert robot.u_bounds[1] == pytest.approx(model.effortLimit)


def test_a_file_that_cannot_be_modelled_is_refused_by_its_cause(tmp_path):
    pytest.importorskip("pinocchio")
    joint = '<joint name="hip" type="{}"><parent link="a"/><child link="b"/></joint>'
    robot = '<robot name="r"><link name="a"/><link name="b"/>{}</robot>'
    for text, word in (
        (robot.format(joint.format("floating")), "hip"),
        (robot.format(joint.format("continuous")), "mass"),
        (robot[:30], "XML"),
    ):
        (tmp_path / "r.urdf").write_text(text)
        with pytest.raises(ModelError, match=word):
            from_urdf(tmp_path / "r.urdf")
