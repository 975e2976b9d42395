"""A boat knows the course of a moving ship, and passes it as closely as it may."""

import matplotlib.pyplot as plt
import numpy as np

from hyperocp.controllers import MinimumTime, stage
from hyperocp.hypergraph import inequality
from hyperocp.plants import Plant

CLEARANCE = 0.6


def boat(x, u):
    return np.cos(u[0]), np.sin(u[0])


def ship(t):
    return 2.0, -0.8 + 0.5 * t


@inequality
def keep_clear(x, other):
    return CLEARANCE**2 - (x[0] - other[0]) ** 2 - (x[1] - other[1]) ** 2


plant = Plant(boat, states=["east", "north"], inputs=["heading"])
problem = MinimumTime(plant, N=60, u_bounds=(-np.pi / 2, np.pi / 2))
# A signal is read at each node's own time, which moves as the solver changes the duration.
problem.add_stage_edge(keep_clear, stage.x, problem.add_signal("ship", ship))
plan = problem.solve([0, 0], [4, 0])
print(f"arrives after {plan.tf:.4f} s; with no ship it would take 4 s")

figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
ax.plot(*plan.states, color="0.3", linewidth=1)
for t in np.linspace(0, plan.tf, 5):
    colour = plt.cm.viridis(0.9 * t / plan.tf)
    ax.add_patch(plt.Circle(ship(t), CLEARANCE, color=colour, alpha=0.25))
    ax.plot(*plan.at(t)[0], "o", color=colour, label=f"t = {t:.1f} s")
ax.set(xlabel="east", ylabel="north", aspect="equal")
ax.legend(loc="upper left", title="boat and ship")
figure.savefig("crossing_traffic.png", dpi=150)
