"""Problems of Hock and Schittkowski (1981), with their published starts and optima.

`TWELVE` is the set that every solver is held to, `MORE` a wider spread, and `PROBLEMS` both.
Equalities are = 0 and inequalities <= 0. The functions run on floats and on CasADi's symbols.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import cos, exp, inf, log, pi, sin

ROOT2 = 2.0**0.5


@dataclass(frozen=True, repr=False)
class Nlp:
    number: int
    start: tuple
    best: float
    cost: Callable
    eq: Callable | None = None
    ineq: Callable | None = None
    lower: float | tuple = -inf
    upper: float | tuple = inf

    def __repr__(self):
        return f"hs{self.number}"

    def violation(self, z):
        """Return the worst miss of a bound or a constraint at z."""
        z = np.asarray(z, dtype=float)
        misses = [[0.0], self.lower - z, z - self.upper]
        misses += [np.abs(self.eq(z))] if self.eq else []
        misses += [self.ineq(z)] if self.ineq else []
        return float(np.concatenate(misses).max())


def build(problem):
    """Return the problem as a graph, and that graph's one vertex."""
    from hyperocp.hypergraph import Graph, cost, equality, inequality

    graph = Graph()
    start = np.array(problem.start, dtype=float)
    z = graph.add_vertex("z", start, lower=problem.lower, upper=problem.upper)
    for kind, function in (
        (cost, problem.cost),
        (equality, problem.eq),
        (inequality, problem.ineq),
    ):
        if function is not None:
            graph.add_edge(kind(function), z)
    return graph, z


def rosenbrock(z):
    return (z[0] - 1) ** 2 + 100 * (z[0] ** 2 - z[1]) ** 2


def rosen_suzuki_limits(z):
    a, b, c, d = z[0], z[1], z[2], z[3]
    return (
        a * (a + 1) + b * (b - 1) + c * (c + 1) + d * (d - 1) - 8,
        a * (a - 1) + 2 * b**2 + c**2 + d * (2 * d - 1) - 10,
        2 * a * (a + 1) + b * (b - 1) + c**2 - d - 5,
    )


def power_balance(z):
    return (
        z[0] - 894.8 + 1e3 * sin(z[2] + 0.25) + 1e3 * sin(z[3] + 0.25),
        z[1] - 894.8 + 1e3 * sin(0.25 - z[2]) + 1e3 * sin(0.25 - z[2] + z[3]),
        1e3 * sin(0.25 - z[3]) + 1e3 * sin(0.25 + z[2] - z[3]) - 1294.8,
    )


def wong_cost(z):
    squares = (z[0] - 10) ** 2 + 5 * (z[1] - 12) ** 2 + 3 * (z[3] - 11) ** 2 + 7 * z[5] ** 2
    return squares + z[2] ** 4 + 10 * z[4] ** 6 + z[6] ** 4 - (4 * z[6] + 10) * z[5] - 8 * z[6]


def wong_limits(z):
    a, b, c, d, e, f, g = z[0], z[1], z[2], z[3], z[4], z[5], z[6]
    return (
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        a * (4 * a - 3 * b) + b**2 + 2 * c**2 + 5 * f - 11 * g,
    )


def reactor_cost(z):
    return 10 - z[0] - z[1] + 0.4 * (z[0] / z[6]) ** 0.67 + 0.4 * (z[1] / z[7]) ** 0.67


def reactor_limits(z):
    price = 10 - z[0] - z[1] + 0.4 * (z[0] / z[6]) ** 0.67 + 0.4 * (z[1] / z[7]) ** 0.67
    return (
        z[0] / 10 + 0.0588 * z[4] * z[6] - 1,
        (z[0] + z[1]) / 10 + 0.0588 * z[5] * z[7] - 1,
        4 * z[2] / z[4] + 2 * z[2] ** -0.71 / z[4] + 0.0588 * z[6] * z[2] ** -1.3 - 1,
        4 * z[3] / z[5] + 2 * z[3] ** -0.71 / z[5] + 0.0588 * z[7] * z[3] ** -1.3 - 1,
        1 - price,
        price - 4.2,
    )


def exchanger_limits(z):
    return (
        (z[3] + z[5]) / 400 - 1,
        (z[4] - z[3] + z[6]) / 400 - 1,
        (z[7] - z[4]) / 100 - 1,
        833.33252 * z[3] - z[0] * (z[5] - 100) - 83333.333,
        1250 * (z[4] - z[3]) - z[1] * (z[6] - z[3]),
        2500 * (500 - z[4]) - z[2] * (z[7] - z[4]),
    )


def wood(z):
    valleys = 100 * (z[1] - z[0] ** 2) ** 2 + 90 * (z[3] - z[2] ** 2) ** 2
    coupling = 10.1 * ((z[1] - 1) ** 2 + (z[3] - 1) ** 2) + 19.8 * (z[1] - 1) * (z[3] - 1)
    return valleys + (1 - z[0]) ** 2 + (1 - z[2]) ** 2 + coupling


def blending_cost(z):
    first = 255 * log((z[0] + z[1] + z[2] + 0.03) / (0.09 * z[0] + z[1] + z[2] + 0.03))
    second = 280 * log((z[1] + z[2] + 0.03) / (0.07 * z[1] + z[2] + 0.03))
    return -32.174 * (first + second + 290 * log((z[2] + 0.03) / (0.13 * z[2] + 0.03)))


def cattle_feed_limits(z):
    spread = 0.28 * z[0] ** 2 + 0.19 * z[1] ** 2 + 20.5 * z[2] ** 2 + 0.62 * z[3] ** 2
    return (
        5 - 2.3 * z[0] - 5.6 * z[1] - 11.1 * z[2] - 1.3 * z[3],
        21 - 12 * z[0] - 11.9 * z[1] - 41.8 * z[2] - 52.1 * z[3] + 1.645 * np.sqrt(spread),
    )


def powell_equations(z):
    sphere = z[0] ** 2 + z[1] ** 2 + z[2] ** 2 + z[3] ** 2 + z[4] ** 2 - 10
    return sphere, z[1] * z[2] - 5 * z[3] * z[4], z[0] ** 3 + z[1] ** 3 + 1


def colville_limits(z):
    a, b, c, d, e = z[0], z[1], z[2], z[3], z[4]
    p = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    q = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    r = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    return -p, p - 92, 90 - q, q - 110, 20 - r, r - 25


def paviani(z):
    total, product = 0.0, 1.0
    for i in range(10):
        total = total + log(z[i] - 2) ** 2 + log(10 - z[i]) ** 2
        product = product * z[i]
    return total - product**0.2


# One row of the collection to a few lines reads better than one argument to a line.
# fmt: off
TWELVE = (
    Nlp(1, (-2, 1), 0.0, rosenbrock, lower=(-inf, -1.5)),
    Nlp(6, (-1.2, 1), 0.0, lambda z: (z[0] - 1) ** 2, eq=lambda z: (10 * z[1] - 10 * z[0] ** 2,)),
    Nlp(15, (-2, 1), 306.5, rosenbrock,
        ineq=lambda z: (1 - z[0] * z[1], -(z[0] + z[1] ** 2)), upper=(0.5, inf)),
    Nlp(26, (-2.6, 2, 2), 0.0, lambda z: (z[1] - z[0]) ** 2 + (z[2] - z[1]) ** 4,
        eq=lambda z: (z[0] + z[0] * z[1] ** 2 + z[2] ** 4 - 3,)),
    Nlp(39, (2, 2, 2, 2), -1.0, lambda z: -z[0],
        eq=lambda z: (z[1] - z[0] ** 3 - z[2] ** 2, z[0] ** 2 - z[1] - z[3] ** 2)),
    Nlp(43, (0, 0, 0, 0), -44.0,
        lambda z: (z[0] ** 2 + z[1] ** 2 + 2 * z[2] ** 2 + z[3] ** 2
                   - 5 * (z[0] + z[1]) - 21 * z[2] + 7 * z[3]),
        ineq=rosen_suzuki_limits),
    Nlp(64, (1, 1, 1), 6299.842428,
        lambda z: 5 * z[0] + 50000 / z[0] + 20 * z[1] + 72000 / z[1] + 10 * z[2] + 144000 / z[2],
        ineq=lambda z: (4 / z[0] + 32 / z[1] + 120 / z[2] - 1,), lower=1e-5),
    Nlp(71, (1, 5, 5, 1), 17.0140173, lambda z: z[2] + (z[0] + z[1] + z[2]) * z[0] * z[3],
        eq=lambda z: (z[0] ** 2 + z[1] ** 2 + z[2] ** 2 + z[3] ** 2 - 40,),
        ineq=lambda z: (25 - z[0] * z[1] * z[2] * z[3],), lower=1, upper=5),
    Nlp(74, (0, 0, 0, 0), 5126.4981,
        lambda z: 3 * z[0] + 1e-6 * z[0] ** 3 + 2 * z[1] + 2e-6 / 3 * z[1] ** 3,
        eq=power_balance, ineq=lambda z: (z[2] - z[3] - 0.55, z[3] - z[2] - 0.55),
        lower=(0, 0, -0.55, -0.55), upper=(1200, 1200, 0.55, 0.55)),
    Nlp(100, (1, 2, 0, 4, 0, 1, 1), 680.6300573, wong_cost, ineq=wong_limits),
    Nlp(104, (6, 3, 0.4, 0.2, 6, 6, 1, 0.5), 3.9511634396, reactor_cost,
        ineq=reactor_limits, lower=0.1, upper=10),
    # The book's value is slightly above the optimum; this one is what IPOPT reaches.
    Nlp(106, (5000, 5000, 5000, 200, 350, 150, 225, 425), 7049.248, lambda z: z[0] + z[1] + z[2],
        ineq=exchanger_limits, lower=(100, 1e3, 1e3) + (10,) * 5, upper=(1e4,) * 3 + (1e3,) * 5),
)

MORE = (
    # Bounds only
    Nlp(3, (10, 1), 0.0, lambda z: z[1] + 1e-5 * (z[1] - z[0]) ** 2, lower=(-inf, 0)),
    Nlp(4, (1.125, 0.125), 8 / 3, lambda z: (z[0] + 1) ** 3 / 3 + z[1], lower=(1, 0)),
    Nlp(5, (0, 0), -(3**0.5) / 2 - pi / 3,
        lambda z: sin(z[0] + z[1]) + (z[0] - z[1]) ** 2 - 1.5 * z[0] + 2.5 * z[1] + 1,
        lower=(-1.5, -3), upper=(4, 3)),
    Nlp(38, (-3, -1, -3, -1), 0.0, wood, lower=-10, upper=10),
    Nlp(45, (2,) * 5, 1.0, lambda z: 2 - z[0] * z[1] * z[2] * z[3] * z[4] / 120,
        lower=0, upper=(1, 2, 3, 4, 5)),
    Nlp(110, (9,) * 10, -45.77846971, paviani, lower=2.001, upper=9.999),
    # Equalities
    Nlp(7, (2, 2), -(3**0.5), lambda z: log(1 + z[0] ** 2) - z[1],
        eq=lambda z: ((1 + z[0] ** 2) ** 2 + z[1] ** 2 - 4,)),
    Nlp(9, (0, 0), -0.5, lambda z: sin(pi * z[0] / 12) * cos(pi * z[1] / 16),
        eq=lambda z: (4 * z[0] - 3 * z[1],)),
    Nlp(27, (2, 2, 2), 0.04, lambda z: 0.01 * (z[0] - 1) ** 2 + (z[1] - z[0] ** 2) ** 2,
        eq=lambda z: (z[0] + z[2] ** 2 + 1,)),
    Nlp(40, (0.8,) * 4, -0.25, lambda z: -z[0] * z[1] * z[2] * z[3],
        eq=lambda z: (z[0] ** 3 + z[1] ** 2 - 1, z[0] ** 2 * z[3] - z[2], z[3] ** 2 - z[1])),
    Nlp(60, (2, 2, 2), 0.03256820025,
        lambda z: (z[0] - 1) ** 2 + (z[0] - z[1]) ** 2 + (z[1] - z[2]) ** 4,
        eq=lambda z: (z[0] * (1 + z[1] ** 2) + z[2] ** 4 - 4 - 3 * ROOT2,), lower=-10, upper=10),
    Nlp(63, (2, 2, 2), 961.7151721,
        lambda z: 1000 - z[0] ** 2 - 2 * z[1] ** 2 - z[2] ** 2 - z[0] * (z[1] + z[2]),
        eq=lambda z: (8 * z[0] + 14 * z[1] + 7 * z[2] - 56, z[0] ** 2 + z[1] ** 2 + z[2] ** 2 - 25),
        lower=0),
    Nlp(77, (2,) * 5, 0.24150513,
        lambda z: ((z[0] - 1) ** 2 + (z[0] - z[1]) ** 2 + (z[2] - 1) ** 2
                   + (z[3] - 1) ** 4 + (z[4] - 1) ** 6),
        eq=lambda z: (z[0] ** 2 * z[3] + sin(z[3] - z[4]) - 2 * ROOT2,
                      z[1] + z[2] ** 4 * z[3] ** 2 - 8 - ROOT2)),
    Nlp(78, (-2, 1.5, 2, -1, -1), -2.91970041, lambda z: z[0] * z[1] * z[2] * z[3] * z[4],
        eq=powell_equations),
    Nlp(80, (-2, 2, 2, -1, -1), 0.0539498478, lambda z: exp(z[0] * z[1] * z[2] * z[3] * z[4]),
        eq=powell_equations, lower=(-2.3, -2.3, -3.2, -3.2, -3.2), upper=(2.3, 2.3, 3.2, 3.2, 3.2)),
    # Inequalities
    Nlp(10, (-10, 10), -1.0, lambda z: z[0] - z[1],
        ineq=lambda z: (3 * z[0] ** 2 - 2 * z[0] * z[1] + z[1] ** 2 - 1,)),
    Nlp(14, (2, 2), 9 - 2.875 * 7**0.5, lambda z: (z[0] - 2) ** 2 + (z[1] - 1) ** 2,
        eq=lambda z: (z[0] - 2 * z[1] + 1,), ineq=lambda z: (z[0] ** 2 / 4 + z[1] ** 2 - 1,)),
    Nlp(18, (2, 2), 5.0, lambda z: 0.01 * z[0] ** 2 + z[1] ** 2,
        ineq=lambda z: (25 - z[0] * z[1], 25 - z[0] ** 2 - z[1] ** 2), lower=(2, 0), upper=50),
    Nlp(23, (3, 1), 2.0, lambda z: z[0] ** 2 + z[1] ** 2,
        ineq=lambda z: (1 - z[0] - z[1], 1 - z[0] ** 2 - z[1] ** 2, 9 - 9 * z[0] ** 2 - z[1] ** 2,
                        z[1] - z[0] ** 2, z[0] - z[1] ** 2),
        lower=-50, upper=50),
    Nlp(29, (1, 1, 1), -16 * ROOT2, lambda z: -z[0] * z[1] * z[2],
        ineq=lambda z: (z[0] ** 2 + 2 * z[1] ** 2 + 4 * z[2] ** 2 - 48,)),
    Nlp(34, (0, 1.05, 2.9), -log(log(10)), lambda z: -z[0],
        ineq=lambda z: (exp(z[0]) - z[1], exp(z[1]) - z[2]), lower=0, upper=(100, 100, 10)),
    Nlp(37, (10, 10, 10), -3456.0, lambda z: -z[0] * z[1] * z[2],
        ineq=lambda z: (z[0] + 2 * (z[1] + z[2]) - 72, -z[0] - 2 * (z[1] + z[2])),
        lower=0, upper=42),
    Nlp(65, (-5, 5, 0), 0.9535288567,
        lambda z: (z[0] - z[1]) ** 2 + (z[0] + z[1] - 10) ** 2 / 9 + (z[2] - 5) ** 2,
        ineq=lambda z: (z[0] ** 2 + z[1] ** 2 + z[2] ** 2 - 48,),
        lower=(-4.5, -4.5, -5), upper=(4.5, 4.5, 5)),
    Nlp(73, (1, 1, 1, 1), 29.894378,
        lambda z: 24.55 * z[0] + 26.75 * z[1] + 39 * z[2] + 40.5 * z[3],
        eq=lambda z: (z[0] + z[1] + z[2] + z[3] - 1,), ineq=cattle_feed_limits, lower=0),
    # Badly scaled
    Nlp(19, (20.1, 5.84), -6961.81381, lambda z: (z[0] - 10) ** 3 + (z[1] - 20) ** 3,
        ineq=lambda z: (100 - (z[0] - 5) ** 2 - (z[1] - 5) ** 2,
                        (z[0] - 6) ** 2 + (z[1] - 5) ** 2 - 82.81),
        lower=(13, 0), upper=100),
    Nlp(62, (0.7, 0.2, 0.1), -26272.51448, blending_cost,
        eq=lambda z: (z[0] + z[1] + z[2] - 1,), lower=0, upper=1),
    Nlp(72, (1, 1, 1, 1), 727.67937, lambda z: 1 + z[0] + z[1] + z[2] + z[3],
        ineq=lambda z: (4 / z[0] + 2.25 / z[1] + 1 / z[2] + 0.25 / z[3] - 0.0401,
                        0.16 / z[0] + 0.36 / z[1] + 0.64 / z[2] + 0.64 / z[3] - 0.010085),
        lower=0.001, upper=(4e5, 3e5, 2e5, 1e5)),
    Nlp(83, (78, 33, 27, 27, 27), -30665.53867,
        lambda z: 5.3578547 * z[2] ** 2 + 0.8356891 * z[0] * z[4] + 37.293239 * z[0] - 40792.141,
        ineq=colville_limits, lower=(78, 33, 27, 27, 27), upper=(102, 45, 45, 45, 45)),
    # Degenerate: no freedom left (8), dependent active gradients (30), an active bound with a zero
    # multiplier (32), a singular Hessian (46, 49), and a singular Jacobian at the start (61)
    Nlp(8, (2, 1), -1.0, lambda z: 0 * z[0] - 1,
        eq=lambda z: (z[0] ** 2 + z[1] ** 2 - 25, z[0] * z[1] - 9)),
    Nlp(30, (1, 1, 1), 1.0, lambda z: z[0] ** 2 + z[1] ** 2 + z[2] ** 2,
        ineq=lambda z: (1 - z[0] ** 2 - z[1] ** 2,), lower=(1, -10, -10), upper=10),
    Nlp(32, (0.1, 0.7, 0.2), 1.0, lambda z: (z[0] + 3 * z[1] + z[2]) ** 2 + 4 * (z[0] - z[1]) ** 2,
        eq=lambda z: (1 - z[0] - z[1] - z[2],),
        ineq=lambda z: (3 + z[0] ** 3 - 6 * z[1] - 4 * z[2],), lower=0),
    Nlp(46, (ROOT2 / 2, 1.75, 0.5, 2, 2), 0.0,
        lambda z: (z[0] - z[1]) ** 2 + (z[2] - 1) ** 2 + (z[3] - 1) ** 4 + (z[4] - 1) ** 6,
        eq=lambda z: (z[0] ** 2 * z[3] + sin(z[3] - z[4]) - 1, z[1] + z[2] ** 4 * z[3] ** 2 - 2)),
    Nlp(49, (10, 7, 2, -3, 0.8), 0.0,
        lambda z: (z[0] - z[1]) ** 2 + (z[2] - 1) ** 2 + (z[3] - 1) ** 4 + (z[4] - 1) ** 6,
        eq=lambda z: (z[0] + z[1] + z[2] + 4 * z[3] - 7, z[2] + 5 * z[4] - 6)),
    Nlp(61, (0, 0, 0), -143.6461422,
        lambda z: z[0] * (4 * z[0] - 33) + z[1] * (2 * z[1] + 16) + z[2] * (2 * z[2] - 24),
        eq=lambda z: (3 * z[0] - 2 * z[1] ** 2 - 7, 4 * z[0] - z[2] ** 2 - 11)),
)
# fmt: on

PROBLEMS = TWELVE + MORE
