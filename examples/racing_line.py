"""The fastest flying lap of a car, whose grip and power are limited, on a track 8 m wide."""

# %% The car, in coordinates along and across the track's centre line
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid

from hyperocp.controllers import MinimumTime, stage
from hyperocp.hypergraph import equality, inequality
from hyperocp.plants import Plant

LAP, HALF_WIDTH, GRIP, POWER = 600.0, 4.0, 10.0, 150.0  # m, m, m/s² and W/kg


def curvature(distance):
    return 2 * np.pi / LAP * (1 + 2.5 * np.cos(4 * np.pi / LAP * distance))


def car(x, u):
    distance, offset, heading, speed = x
    progress = speed * np.cos(heading) / (1 - curvature(distance) * offset)
    turn = u[1] / speed - curvature(distance) * progress
    return progress, speed * np.sin(heading), turn, u[0] - 0.001 * speed**2


@inequality
def grip_and_power(x, u):
    return u[0] ** 2 + u[1] ** 2 - GRIP**2, u[0] * x[3] - POWER


@equality
def flying_lap(first, last):
    return last[1:] - first[1:]


# %% Only the distance is given at the two ends; the other states must come round again
plant = Plant(car, ["distance", "offset", "heading", "speed"], ["forward", "sideways"])
on_track = {"offset": (-HALF_WIDTH, HALF_WIDTH), "heading": (-1, 1), "speed": (1, 80)}
problem = MinimumTime(plant, N=100, u_bounds=(-GRIP, GRIP), x_bounds=on_track)
problem.add_stage_edge(grip_and_power, stage.x, stage.u)
problem.add_terminal_edge(flying_lap, stage.x_start, stage.x)
plan = problem.solve({"distance": 0}, {"distance": LAP})
print(f"lap time: {plan.tf:.3f} s")

# %% The line on the map, with points as complex numbers
along = np.linspace(0, LAP, 1000)
direction = np.exp(1j * cumulative_trapezoid(curvature(along), along, initial=0))
centre, left = cumulative_trapezoid(direction, along, initial=0), 1j * direction
(distance, offset, _, speed), _ = plan.at(np.linspace(0, plan.tf, 1500))
line = np.interp(distance, along, centre) + offset * np.interp(distance, along, left)

figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
for border in (centre + HALF_WIDTH * left, centre - HALF_WIDTH * left):
    ax.plot(border.imag, -border.real, color="0.4", linewidth=0.8)
figure.colorbar(ax.scatter(line.imag, -line.real, c=speed, s=3), label="speed (m/s)", shrink=0.8)
ax.set(aspect="equal", xlabel="east (m)", ylabel="north (m)")
figure.savefig("racing_line.png", dpi=150)
