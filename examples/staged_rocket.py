"""A rocket climbs through the air, drops its first stage, and coasts on a refined mesh."""

import matplotlib.pyplot as plt
import numpy as np

from hyperocp.controllers import OptimalControl, Phases
from hyperocp.plants import Plant


def rocket(x, u):
    height, speed, mass = x
    drag = 3 * speed**2 * np.exp(-2 * height)
    return speed, (u[0] - drag) / mass - 1, -u[0] / 2


def drop_stage(x):
    return x[0], x[1], x[2] - 0.15


plant = Plant(rocket, ["height", "speed", "mass"], ["thrust"])
first = OptimalControl(plant, N=30, tf=(0.1, 3), u_bounds=(0, 3.5), x_bounds={"mass": (0.6, 1)})
second = OptimalControl(
    plant,
    N=30,
    tf=(0.1, 3),
    final_cost=lambda x: -x[0],
    u_bounds=(0, 1),
    x_bounds={"mass": (0.3, 1)},
)
mission = Phases([first, second], resets=[drop_stage])
plan = mission.solve([0, 0, 1], {"mass": 0.3}, via=[{"mass": 0.6}])
fine = mission.refine(plan, 1e-8, method="hp")
print(f"height with constant inputs: {-plan.cost:.8f}")
print(f"height on a mesh of {fine.N} intervals: {-fine.cost:.8f}")
print(f"the thrust jumps at {fine.switches.round(5)}")

fine.plot()
plt.savefig("staged_rocket.png", dpi=150)
