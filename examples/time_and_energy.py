"""Trade time against energy: minimise t_f plus a weight times the integral of u squared."""

from hyperocp.controllers import MinimumTime, stage
from hyperocp.hypergraph import cost
from hyperocp.plants import Plant


def mass(x, u):
    return x[1], u[0]


@cost
def energy(u, dt, weight):
    return weight * u[0] ** 2 * dt


problem = MinimumTime(Plant(mass, states=2, inputs=1), N=50, u_bounds=(-1, 1))
weight = problem.add_parameter("weight", 0.0)
problem.add_stage_edge(energy, stage.u, stage.dt, weight)

plans = {}
for value in (0.0, 0.5, 2.0, 8.0):
    weight.value = value
    plans[value] = plan = problem.solve([0, 0], [1, 0])
    used = (plan.inputs**2).sum() * plan.dt
    print(f"weight {value:3}: {plan.tf:.4f} s, energy {used:.4f}")
