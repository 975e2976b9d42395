"""A grid of one's own, fine at first and coarse later, in open and in closed loop."""

import numpy as np

from hyperocp.controllers import MinimumTime, TimeOptimalMPC, simulate
from hyperocp.plants import Plant


class Geometric:
    """Each interval is longer than the one before by a fixed factor."""

    def __init__(self, factor):
        self.factor = factor

    def lengths(self, N):
        return self.factor ** np.arange(N)


def mass(x, u):
    return x[1], u[0]


plant = Plant(mass, states=2, inputs=1)
problem = MinimumTime(plant, N=30, u_bounds=(-1, 1), grid=Geometric(1.1))
start, target = [0, 0], [1, 0]

plan = problem.solve(start, target)
steps = np.diff(plan.time)
print(f"{plan.tf:.5f} s, in intervals from {steps[0]:.4f} s to {steps[-1]:.4f} s")

# Without its first interval the grid is geometric still, so the rest of a plan stays optimal.
run = simulate(plant, TimeOptimalMPC(problem, N_min=2), start, target, duration=plan.tf)
print(run)
