"""A chain of rigid links hangs so that its potential energy is least."""

import numpy as np

from hyperocp.hypergraph import Graph, cost, equality
from hyperocp.solvers import solve

LINKS, LENGTH = 100, 3.0


@equality
def rigid(a, b, length):
    return (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 - length**2


@cost(linear=True)
def potential(a, b, length):
    return length * (a[1] + b[1]) / 2


# The guess is a shallow parabola between the hooks at (-1, 0) and (1, 0).
x = np.linspace(-1, 1, LINKS + 1)
guess = np.column_stack([x, (x**2 - 1) / 2])
hooks = (abs(x) == 1)[:, None]

graph = Graph()
joints = graph.add_vertices("joint", guess, fixed=hooks)
length = graph.add_vertex("length", LENGTH / LINKS, fixed=True)
graph.add_edges(rigid, joints[:-1], joints[1:], length)
graph.add_edges(potential, joints[:-1], joints[1:], length)

solution = solve(graph)
shape = solution[joints]
print(f"the chain sags by {-shape[:, 1].min():.4f}")
