"""Robust control on a tree: one input must serve every gain that the plant may turn out to have."""

import matplotlib.pyplot as plt
import numpy as np

from hyperocp.hypergraph import Graph, equality, least_squares
from hyperocp.solvers import solve

DEPTH, GAINS, LIMIT = 5, (0.6, 1.4), 1.0

# Node k has the children 2 k + 1 and 2 k + 2, one for each gain. They share its input.
nodes = np.arange(2 ** (DEPTH + 1) - 1)
children, parents = nodes[1:], (nodes[1:] - 1) // 2
depth = np.log2(nodes + 1).astype(int)

graph = Graph()
x = graph.add_vertices("x", np.zeros(len(nodes)), upper=LIMIT, fixed=nodes == 0)
u = graph.add_vertices("u", np.zeros(2**DEPTH - 1), lower=-0.5, upper=0.5)
gain = graph.add_vertices("gain", np.resize(GAINS, len(children)), fixed=True)
weight = graph.add_vertices("root of probability", 0.5 ** (depth[1:] / 2), fixed=True)
step = equality(lambda x, u, gain, x_next: x_next - x - gain * u)
graph.add_edges(step, x[parents], u[parents], gain, x[children])
graph.add_edges(least_squares(lambda x, weight: weight * (x - LIMIT)), x[children], weight)
solution = solve(graph)
states = solution[x]
print(f"first input: {solution[u][0]:.4f}; highest state in any scenario: {states.max():.4f}")

figure, ax = plt.subplots(figsize=(6.5, 3), layout="constrained")
ax.plot([depth[parents], depth[children]], [states[parents], states[children]], "C0.-", lw=0.8)
ax.axhline(LIMIT, color="0.6", ls=":")
ax.set(xlabel="step", ylabel="state")
figure.savefig("scenario_tree.png", dpi=150)
