"""A quadrotor flies through three gates in the least time, while its graph sheds what is passed."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation

from hyperocp.controllers import MinimumTime, Phases, TimeOptimalMPC, stage
from hyperocp.hypergraph import inequality
from hyperocp.plants import Plant

GATES = np.array([[4.0, -2.0, 2.0], [8.0, 2.0, 3.0], [3.0, 5.0, 1.5]])
RADIUS, GRAVITY, N = 0.4, 9.81, 10


def quadrotor(x, u):
    """States: position, velocity and a quaternion. Inputs: thrust per mass, and body rates."""
    w, i, j, k = x[6:]
    thrust, p, q, r = u
    return (
        *x[3:6],
        2 * (i * k + w * j) * thrust,
        2 * (j * k - w * i) * thrust,
        (1 - 2 * (i * i + j * j)) * thrust - GRAVITY,
        -(i * p + j * q + k * r) / 2,
        (w * p + j * r - k * q) / 2,
        (w * q + k * p - i * r) / 2,
        (w * r + i * q - j * p) / 2,
    )


@inequality
def in_gate(x, centre):
    return np.sum((x[:3] - centre) ** 2) - RADIUS**2


plant = Plant(quadrotor, states=10, inputs=4, quaternions=[6])
limits = ([2, -5, -5, -2], [20, 5, 5, 2])
legs = [MinimumTime(plant, N, u_bounds=limits) for _ in range(len(GATES) + 1)]
for leg, gate in zip(legs, GATES, strict=False):
    leg.add_terminal_edge(in_gate, stage.x, leg.add_parameter("gate", gate))

start = np.array([0, 0, 1, 0, 0, 0, 1, 0, 0, 0.0])
target = [0, 2, 1, 0, 0, 0, None, None, None, None]
mpc = TimeOptimalMPC(Phases(legs))
path, commands = [start], []
while np.linalg.norm(path[-1][:6] - target[:6]) > 0.05 and len(commands) < 100:
    commands.append(command := mpc.step(path[-1], target))
    path.append(plant.advance(path[-1], command.u, command.dt))

first, time = commands[0].plan, np.cumsum([0] + [command.dt for command in commands])
print("first plan:", " + ".join(f"{leg.tf:.2f}" for leg in first.phases), f"= {first.tf:.2f} s")
print(f"arrived after {time[-1]:.2f} s and {len(commands)} steps")

figure, (sky, graph) = plt.subplots(1, 2, figsize=(9, 4), width_ratios=[5, 4])
figure.subplots_adjust(left=0.06, right=0.99, bottom=0.12, top=0.9, wspace=0.05)
for number, gate in enumerate(GATES):
    sky.add_patch(plt.Circle(gate[:2], RADIUS, fill=False, color=f"C{number}", linewidth=2))
sky.set(xlim=(-1, 9.5), ylim=(-3, 6), aspect="equal", xlabel="east (m)", ylabel="north (m)")
graph.set(xlim=(-0.5, N + 0.5), ylim=(len(legs) - 0.3, -0.5))
graph.set_axis_off()
moving = []


def draw_leg(row, leg):
    """Draw a leg's dynamics edges as squares, and its states, inputs and dt as circles."""
    states = np.linspace(N - min(leg.N, N), N, leg.N + 1)
    edges, colour = (states[1:] + states[:-1]) / 2, f"C{row}"
    links = [[(e, row - 0.25), (e, row), (edges.mean(), row + 0.4), (np.nan,) * 2] for e in edges]
    circles = [*states, *edges, edges.mean()], np.repeat([0, -0.25, 0.4], [leg.N + 1, leg.N, 1])
    return [
        *sky.plot(*leg.states[:2], ".--", color=colour, linewidth=1, markersize=4),
        *graph.plot(*np.concatenate(links).T, states[[0, -1]], [row, row], color="0.7", lw=0.7),
        *graph.plot(edges, np.full(leg.N, row), "s", color=colour),
        *graph.plot(circles[0], row + circles[1], "o", color=colour, markerfacecolor="white"),
    ]


def draw(step):
    while moving:
        moving.pop().remove()
    plan = commands[step].plan
    for row, leg in enumerate(plan.phases, start=len(legs) - len(plan.phases)):
        moving.extend(draw_leg(row, leg))
    moving.extend(sky.plot(*np.transpose(path[: step + 1])[:2], "k-X", markevery=[-1], ms=10))
    sky.set_title(f"from above, at t = {time[step]:.2f} s and {path[step][2]:.1f} m up")
    graph.set_title(f"the graph, a row per phase: N = {plan.N}")


steps = [step for step, command in enumerate(commands) if command.plan is not None]
FuncAnimation(figure, draw, steps).save("quadrotor_gates.gif", writer="pillow", fps=8, dpi=90)
