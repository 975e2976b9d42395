"""A robot drives two laps with noisy odometry, and loop closures pull its track into shape."""

import matplotlib.pyplot as plt
import numpy as np

from hyperocp.hypergraph import Graph, least_squares
from hyperocp.solvers import solve

LAP, NOISE = 30, 0.02


def seen_from(a, b):
    """Return the pose b = (x, y, heading) in the frame of the pose a."""
    cos, sin, dx, dy = np.cos(a[2]), np.sin(a[2]), b[0] - a[0], b[1] - a[1]
    return np.array([cos * dx + sin * dy, cos * dy - sin * dx, b[2] - a[2]])


@least_squares
def agrees(a, b, measured):
    miss = seen_from(a, b) - measured
    # The sine of half the angle treats headings a whole turn apart as the same.
    return miss[0], miss[1], 2 * np.sin(miss[2] / 2)


angles = np.arange(2 * LAP + 1) * 2 * np.pi / LAP
truth = np.column_stack([5 * np.sin(angles), 5 - 5 * np.cos(angles), angles])
odometry = [(k, k + 1) for k in range(2 * LAP)]
closures = [(k, k + LAP) for k in range(0, LAP + 1, 3)]
random = np.random.default_rng(1)
measured = {
    (i, j): seen_from(truth[i], truth[j]) + random.normal(0, NOISE, 3)
    for i, j in odometry + closures
}

# Dead reckoning gives the first guess.
guess = [truth[0]]
for pair in odometry:
    (x, y, heading), (ahead, left, turn) = guess[-1], measured[pair]
    cos, sin = np.cos(heading), np.sin(heading)
    guess.append([x + cos * ahead - sin * left, y + sin * ahead + cos * left, heading + turn])

graph = Graph()
poses = [graph.add_vertex(f"pose {k}", value, fixed=k == 0) for k, value in enumerate(guess)]
for (i, j), value in measured.items():
    graph.add_edge(agrees, poses[i], poses[j], graph.add_vertex(f"{i} to {j}", value, fixed=True))
solution = solve(graph)
estimate = np.array([solution[pose] for pose in poses])

figure, ax = plt.subplots(figsize=(5, 5), layout="constrained")
ax.plot(*truth.T[:2], color="0.8", linewidth=4, label="truth")
for name, track in (("dead reckoning", np.array(guess)), ("with loop closures", estimate)):
    print(f"{name}: off by at most {np.hypot(*(track - truth).T[:2]).max():.3f}")
    ax.plot(*track.T[:2], ".-", linewidth=1, label=name)
ax.set(xlabel="x", ylabel="y", aspect="equal")
ax.legend(loc="center")
figure.savefig("pose_graph.png", dpi=150)
