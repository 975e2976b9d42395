"""Hermite-Simpson collocation as an integrator of one's own, in open and in closed loop."""

from hyperocp.controllers import MinimumTime, TimeOptimalMPC, simulate
from hyperocp.plants import Plant


class HermiteSimpson:
    """Simpson's rule, with the midpoint taken from the cubic through both ends."""

    def defect(self, f, x, u, dt, x_next):
        first, last = f(x, u), f(x_next, u)
        middle = (x + x_next) / 2 + dt / 8 * (first - last)
        return x_next - x - dt / 6 * (first + 4 * f(middle, u) + last)


def damped_mass(x, u):
    return x[1], u[0] - x[1]


plant = Plant(damped_mass, states=2, inputs=1)
start, target = [0, 0], [1, 0]

# The rule is of fourth order: twice the intervals give a sixteenth of the miss.
plans = {}
for N in (5, 10, 20, 40):
    problem = MinimumTime(plant, N=N, u_bounds=(-1, 1), integrator=HermiteSimpson())
    plans[N] = plan = problem.solve(start, target)
    print(f"N = {N:2}: {plan.tf:.5f} s, and the true plant misses by {plan.check().miss:.1e}")

run = simulate(plant, TimeOptimalMPC(problem, N_min=2), start, target, duration=plan.tf)
print(run)
