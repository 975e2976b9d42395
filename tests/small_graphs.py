"""Edge types and small graphs that the solvers' tests share, so that each is compiled once."""

import numpy as np

from hyperocp.hypergraph import Graph, cost, equality, inequality, least_squares
from hyperocp.solvers import Auto, InteriorPoint, Ipopt, Sqp

CLASSES = {"auto": Auto, "interior": InteriorPoint, "ipopt": Ipopt, "sqp": Sqp}


@least_squares
def near(p, goal):
    return p - goal


@least_squares
def valley(p):
    return 10 * (p[1] - p[0] ** 2), 1 - p[0]


@cost
def slope(p, weights):
    return p[0] * weights[0] + p[1] * weights[1]


@equality
def on_circle(p, radius):
    return p[0] ** 2 + p[1] ** 2 - radius**2


@inequality
def in_disc(p, radius):
    return p[0] ** 2 + p[1] ** 2 - radius**2


@equality
def on_line(p, line):
    return line[0] * p[0] + line[1] * p[1] - line[2]


@inequality
def below_line(p, line):
    return line[0] * p[0] + line[1] * p[1] - line[2]


def plane(*terms, start=(1.0, 0.5), **options):
    """Return a graph on one point, that point, and an edge for each (type, parameter)."""
    graph = Graph()
    p = graph.add_vertex("p", np.array(start, dtype=float), **options)
    edges = []
    for k, (edge_type, *values) in enumerate(terms):
        parameters = [graph.add_vertex(f"c{k}", value, fixed=True) for value in values]
        edges.append(graph.add_edge(edge_type, p, *parameters))
    return graph, p, edges


def projection():
    """The point of the unit circle that is nearest to (3, 4): (0.6, 0.8), at a cost of 16."""
    return plane((near, [3, 4]), (on_circle, 1.0))


def banana():
    """Rosenbrock's valley, which takes every solver more than ten iterations."""
    return plane((valley,), start=(-1.2, 1))
