"""The least time from each point of the Van der Pol phase plane to the origin, on all cores.

An argument sets the number of points along each axis, as in `python time_map.py 61`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from hyperocp.controllers import MinimumTime, solve_many
from hyperocp.plants import van_der_pol

axis = np.linspace(-2, 2, int(sys.argv[1]) if sys.argv[1:] else 31)
problem = MinimumTime(van_der_pol(), N=50, u_bounds=(-1, 1))
cases = [{"x_start": [x1, x2], "x_target": [0, 0]} for x2 in axis for x1 in axis]
results = solve_many(problem, cases)

times = np.reshape([r.value.tf if r.ok else np.nan for r in results], (len(axis), len(axis)))
print(f"{np.isfinite(times).sum()} of {times.size} solved; the longest is {np.nanmax(times):.3f} s")

figure, ax = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
figure.colorbar(ax.pcolormesh(axis, axis, times), label="least time (s)")
ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
figure.savefig("time_map.png", dpi=150)
