"""The paper's forward Euler problem on Van der Pol, built from the graph's own interface."""

import numpy as np

from hyperocp.hypergraph import Graph, Numbering, cost, equality


@equality
def dynamics(x, u, dt, x_next):
    return x + dt * np.array([x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]]) - x_next


@equality(linear=True)
def same_step(dt, dt_next):
    return dt - dt_next


@cost(linear=True)
def duration(dt, count):
    return count * dt


def stage(rank):
    return Numbering(word="stage", rank=rank)


def euler_graph(N, grid="global"):
    graph = Graph()
    ends = np.isin(np.arange(N + 1), (0, N))[:, None]
    line = np.linspace([0, 0], [0.8, 0], N + 1)
    x = graph.add_vertices("x", line, fixed=ends, numbering=stage(0))
    u = graph.add_vertices("u", np.zeros((N, 1)), -1, 1, numbering=stage(1))
    count = graph.add_vertex("N", N if grid == "global" else 1, fixed=True)
    if grid == "global":
        dt = graph.add_vertex("dt", 0.1, lower=1e-3)
        graph.add_edge(duration, dt, count)
    else:
        dt = graph.add_vertices("dt", np.full(N, 0.1), numbering=stage(2))
        graph.add_edges(duration, dt, count, numbering=stage(2))
        graph.add_edges(same_step, dt[:-1], dt[1:], numbering=stage(1))
    graph.add_edges(dynamics, x[:-1], u, dt, x[1:], numbering=stage(0))
    return graph
