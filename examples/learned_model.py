"""A small net learns the friction that a pendulum's model lacks, and the controller uses it."""

import matplotlib.pyplot as plt
import numpy as np

from hyperocp.controllers import TrackingMPC, simulate
from hyperocp.plants import Plant


def nominal(x, u):
    return x[1], u[0] - np.sin(x[0])


def true(x, u):
    return x[1], nominal(x, u)[1] - 0.5 * np.tanh(2 * x[1]) - 0.4 * x[0] ** 3


# The hidden layer is random, so that training is linear least squares.
rng = np.random.default_rng(0)
W, b = rng.normal(size=(40, 2)), rng.normal(size=40)
samples = rng.uniform(-2, 2, (400, 2))
missing = [true(x, [0])[1] - nominal(x, [0])[1] for x in samples]
v = np.linalg.lstsq(np.tanh(samples @ W.T + b), missing, rcond=1e-6)[0]


def learned(x, u):
    return x[1], nominal(x, u)[1] + v @ np.tanh(W @ x + b)


figure, ax = plt.subplots(figsize=(6.5, 3), layout="constrained")
runs = {}
for model in (nominal, learned):
    controller = TrackingMPC(Plant(model, 2, 1), N=20, dt=0.1, Q=[3, 1], R=1, u_bounds=(-3, 3))
    run = runs[model.__name__] = simulate(Plant(true, 2, 1), controller, [0, 0], [1, 0], 12)
    print(f"{model.__name__} model: the angle ends at {run.states[0, -1]:.3f}")
    ax.plot(run.time, run.states[0], label=f"{model.__name__} model")
ax.axhline(1, color="0.6", ls=":")
ax.set(xlabel="time (s)", ylabel="angle")
ax.legend()
figure.savefig("learned_model.png", dpi=150)
