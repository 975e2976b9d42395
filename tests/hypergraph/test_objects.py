"""Functions that read objects, lists and dicts are traced, and see every later change."""

import dataclasses
import math
import pickle
import types

import numpy as np
import pytest

from hyperocp.controllers import MinimumTime
from hyperocp.hypergraph import Function, ModelError, SlowFunctionWarning
from hyperocp.plants import Plant

X = np.array([0.5, 1.5])
OFFSET = 0.0


@dataclasses.dataclass(frozen=True, slots=True)
class Tyre:
    grip: float


class Vehicle:
    WHEELS = 4

    def drag(self, speed):
        return self.WHEELS * math.sin(speed) + OFFSET


class Car(Vehicle):
    def __init__(self):
        self.mass, self.mode, self.tyre = 2, "dry", Tyre(0.9)
        self.gears, self.inertia = [1.0, 2.0], np.array([[1.0, 0.2], [0.2, 3.0]])
        self.settings = {"gain": 1.5, "terms": [{"power": 2}]}
        self.log = []

    @property
    def weight(self):
        return 9.81 * self.mass

    def drag(self, speed):
        return super().drag(speed) * self.mass**-1 if speed > 0.1 else 0.0

    def __call__(self, x):
        grip = self.tyre.grip if self.mode == "dry" else 0.1
        powers = sum(x[0] ** term["power"] for term in self.settings["terms"])
        push = self.settings.get("extra", 0) + self.settings["gain"] * self.gears[-1] * powers
        return np.linalg.solve(self.inertia, x) + grip * self.weight + push - self.drag(x[1])


CHANGES = [
    lambda car: setattr(car, "mass", 3.5),
    lambda car: setattr(car, "mode", "wet"),
    lambda car: vars(car).update(mode="dry", tyre=Tyre(0.4)),
    lambda car: car.gears.append(5.0),
    lambda car: car.inertia.__setitem__((0, 0), 7.0),
    lambda car: car.settings.update(extra=2.0),
    lambda car: car.settings["terms"].append({"power": 3}),
    lambda car: setattr(car, "WHEELS", 6),
    lambda car: setattr(car, "drag", lambda speed: speed**2),
    lambda car: setattr(car, "settings", {"gain": -1.0, "terms": []}),
]


@pytest.mark.parametrize("bound", [False, True])
def test_every_change_is_seen(bound):
    car = Car()
    function = Function(car.__call__ if bound else car)
    for change in [lambda _: None, *CHANGES]:
        change(car)
        assert function.map(X)[:, 0] == pytest.approx(car(X), rel=1e-13)
        assert function.routes[0][1:] == ("trace", "")


def test_the_globals_and_methods_of_such_a_function_are_followed_too(monkeypatch):
    car = Car()
    inner = Function(car)
    outer = Function(lambda x: 2 * inner(x))
    outer.map(X)
    monkeypatch.setitem(globals(), "OFFSET", 4.0)
    assert outer.map(X)[:, 0] == pytest.approx(2 * car(X))
    monkeypatch.setattr(Vehicle, "drag", lambda self, speed: 100.0)
    assert outer.map(X)[:, 0] == pytest.approx(2 * car(X))


def test_numbers_that_keep_changing_are_compiled_for_only_once_more():
    car = Car()
    function = Function(car)
    routine = function.routine([X])
    for k in range(5):
        car.log.append(k)
        car.mass, car.tyre, car.inertia[1, 1], car.gears[1] = 3.0 + k, Tyre(k / 7), 4.0 + k, -k
        assert function.map(X)[:, 0] == pytest.approx(car(X), rel=1e-13)
    assert routine.version == 1


def test_a_count_that_changes_stays_a_constant():
    settings = {"terms": 1}
    function = Function(lambda x: sum(x[0] ** k for k in range(settings["terms"])))
    for settings["terms"] in (1, 2, 3):
        assert function.map(X)[0, 0] == 2 - 0.5 ** (settings["terms"] - 1)
    assert function.routes[0].route == "trace"


class Counter:
    calls = 0

    def __call__(self, x):
        self.calls += 1
        return x


class Clock:
    @property
    def now(self):
        return np.random.default_rng().random()


CACHE, HISTORY, NOISE, CLOCK = {}, [], np.random.default_rng(0), Clock()


def writes_in_a_rare_branch(x):
    if x[0] > 100:
        CACHE["last"] = x[0]
    return x


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (Counter(), "assigns to 'calls'"),
        (writes_in_a_rare_branch, "writes to CACHE"),
        (lambda x: HISTORY.append(x) or x, "writes to a list"),
        (lambda x: x + 0 * NOISE.normal(), "calls normal"),
        (lambda x: x + 0 * CLOCK.now, "change by themselves"),
    ],
)
def test_a_function_with_effects_stays_in_python(function, reason):
    with pytest.warns(SlowFunctionWarning, match=reason):
        assert Function(function).map(X)[:, 0] == pytest.approx(X)
    assert all(isinstance(item[0], float) for item in HISTORY) and not CACHE


def test_a_change_that_breaks_the_function_is_named_and_can_be_undone():
    settings = {"gain": [2.0]}
    function = Function(lambda x: x[0] * np.array(settings["gain"]))
    function.map(X)
    settings["gain"] = [1.0, 2.0]
    with pytest.raises(ModelError, match="2 values instead of 1"):
        function.map(X)
    del settings["gain"]
    with pytest.raises(ModelError, match="KeyError"):
        function.map(X)
    settings["gain"] = [4.0]
    assert function.map(X)[0, 0] == 2


class Cart:
    def __init__(self):
        self.body = types.SimpleNamespace(mass=1.0)

    def rates(self, x, u):
        return x[1], u[0] / self.body.mass


@pytest.mark.filterwarnings("error")
def test_each_solve_sees_the_present_mass():
    cart = Cart()
    problem = MinimumTime(Plant(cart.rates, 2, 1), N=10, u_bounds=(-1, 1))
    for cart.body.mass in (1.0, 4.0, 9.0):
        assert problem.solve([0, 0], [1, 0]).tf == pytest.approx(2 * cart.body.mass**0.5, rel=1e-6)
    assert pickle.loads(pickle.dumps(problem)).solve([0, 0], [1, 0]).tf == pytest.approx(
        6, rel=1e-6
    )
