"""Swing up Gymnasium's pendulum on its 50 ms clock, and hold it. Needs `pip install gymnasium`."""

import gymnasium
import matplotlib.pyplot as plt
import numpy as np

from hyperocp.controllers import DualMode, Lqr, MinimumTime, TimeOptimalMPC
from hyperocp.plants import Plant


def pendulum(x, u):
    return x[1], 15 * np.sin(x[0]) + 3 * u[0]


CLOCK = 0.05
model = Plant(pendulum, ["angle", "rate"], ["torque"], angles=["angle"])
problem = MinimumTime(
    model, N=30, u_bounds=(-2, 2), x_bounds={"rate": (-8, 8)}, dt_bounds=(CLOCK, None)
)
controller = DualMode(TimeOptimalMPC(problem, margin=0.05), Lqr(model, [10, 1], 0.3, dt=CLOCK))

environment = gymnasium.make("Pendulum-v1")
observation, _ = environment.reset(seed=3)
states, modes = [], []
for _ in range(100):
    cosine, sine, rate = observation
    states.append([np.arctan2(sine, cosine), rate])
    command = controller.step(states[-1], [0, 0], elapsed=CLOCK)
    modes.append(command.mode)
    observation, *_ = environment.step(command.u)
print(f"from {states[0][0]:.2f} rad, the LQR takes over after {modes.index('lqr')} steps")

figure, ax = plt.subplots(figsize=(6.5, 3), layout="constrained")
ax.plot(CLOCK * np.arange(100), states, label=model.state_names)
ax.axvspan(CLOCK * modes.index("lqr"), CLOCK * 99, color="0.92", zorder=0, label="LQR")
ax.set(xlabel="time (s)")
ax.legend()
figure.savefig("gymnasium_pendulum.png", dpi=150)
