"""A boat steers round a disc that moves while the controller runs."""

import matplotlib.pyplot as plt
import numpy as np

from hyperocp.controllers import MinimumTime, TimeOptimalMPC, stage
from hyperocp.hypergraph import inequality
from hyperocp.plants import Plant


def boat(x, u):
    return np.cos(u[0]), np.sin(u[0])


@inequality
def keep_out(x, disc):
    return disc[2] ** 2 - (x[0] - disc[0]) ** 2 - (x[1] - disc[1]) ** 2


plant = Plant(boat, states=["east", "north"], inputs=["heading"])
problem = MinimumTime(plant, N=50, u_bounds=(-np.pi / 2, np.pi / 2))
disc = problem.add_parameter("disc", [2.5, -0.3, 0.5])
problem.add_stage_edge(keep_out, stage.x, disc)

mpc = TimeOptimalMPC(problem, N_min=1)
target = [4.0, 0.0]
path, discs, commands = [np.zeros(2)], [], []
for step in range(problem.N):
    # The disc drifts north for 15 steps. Each step sees its new place, and nothing is compiled.
    disc.value = [2.5, -0.3 + 0.015 * min(step, 15), 0.5]
    command = mpc.step(path[-1], target)
    path.append(plant.advance(path[-1], command.u, command.dt))
    discs.append(disc.value)
    commands.append(command)

print(f"first plan: {commands[0].plan.tf:.4f} s")
print(f"arrived at {path[-1].round(4)} after {sum(command.dt for command in commands):.4f} s")

figure, ax = plt.subplots(figsize=(6.5, 3), layout="constrained")
ax.add_patch(plt.Circle(discs[-1][:2], discs[-1][2], color="0.8", label="disc at the end"))
ax.add_patch(plt.Circle(discs[0][:2], discs[0][2], fill=False, ls=":", label="disc at the start"))
ax.plot(*commands[0].plan.states, "--", label="first plan")
ax.plot(*np.transpose(path), label="path taken")
ax.set(xlabel="east", ylabel="north", aspect="equal")
ax.legend(loc="lower left")
figure.savefig("moving_obstacle.png", dpi=150)
