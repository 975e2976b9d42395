"""Move MuJoCo's cart-pole from its two positions alone, against a side force that it must find.

Needs `pip install mujoco gymnasium`; the simulated machine is Gymnasium's InvertedPendulum.
"""

from importlib.resources import files

import matplotlib.pyplot as plt
import mujoco
import numpy as np

from hyperocp.controllers import (
    DualMode,
    Estimator,
    Lqr,
    MinimumTime,
    OutputFeedback,
    TimeOptimalMPC,
)
from hyperocp.plants import Plant

scene = files("gymnasium") / "envs/mujoco/assets/inverted_pendulum.xml"
machine = mujoco.MjModel.from_xml_string(scene.read_text())
data = mujoco.MjData(machine)
data.qfrc_applied[0] = 5.0  # newtons, of which the model knows nothing

CART, POLE, ARM, INERTIA, GEAR, CLOCK = 10.472, 5.019, 0.3, 0.1887, 100.0, 0.04


def cart_pole(x, u):
    sine, coupling = np.sin(x[1]), POLE * ARM * np.cos(x[1])
    force = GEAR * u[0] - x[2] + POLE * ARM * sine * x[3] ** 2
    torque = POLE * ARM * 9.81 * sine - x[3]
    mass, inertia = CART + POLE, INERTIA + POLE * ARM**2
    determinant = mass * inertia - coupling**2
    return (
        x[2],
        x[3],
        (inertia * force - coupling * torque) / determinant,
        (mass * torque - coupling * force) / determinant,
    )


def encoders(x):
    return x[0], x[1] - 1 / 600  # The pole is mounted that far off the joint's zero.


model = Plant(cart_pole, ["position", "angle", "speed", "rate"], ["command"])
problem = MinimumTime(model, N=30, u_bounds=(-1, 1), dt_bounds=(CLOCK, None))
lqr = Lqr(model, Q=[10, 1, 0.1, 0.1], R=1, dt=CLOCK)
estimator = Estimator(model, encoders, noise=1e-4, input_bias=True)
controller = OutputFeedback(DualMode(TimeOptimalMPC(problem, margin=0.1), lqr), estimator)

positions, forces = [], []
for step in range(125):
    target = [0.5 if step >= 25 else 0.0, 0, 0, 0]
    command = controller.step(data.qpos, target, elapsed=CLOCK)
    data.ctrl[:] = command.u
    mujoco.mj_step(machine, data, nstep=2)
    positions.append(data.qpos.copy())
    forces.append(GEAR * estimator.bias[0])
print(f"rests at {data.qpos[0]:.4f} m, and finds a side force of {forces[-1]:.2f} N")

time = CLOCK * np.arange(1, 126)
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6.5, 4), layout="constrained")
top.plot(time, positions, label=["position (m)", "angle (rad)"])
top.legend()
bottom.plot(time, forces)
bottom.set(xlabel="time (s)", ylabel="estimated force (N)")
figure.savefig("mujoco_cart_pole.png", dpi=150)
