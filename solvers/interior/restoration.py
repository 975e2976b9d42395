"""Restoration: when the line search fails, look for a nearby point with less violation."""

import math

from ...hypergraph.native import compiled, scalar_loops
from ..kkt.factor import largest
from .line_search import passes, remember, reset_filter
from .state import PENALTY, Iterate, add_extra, barrier, violation

_FREE_TURNS = 3


@scalar_loops
def enter_restoration(it: Iterate) -> None:
    """Give each row an excess and a shortfall, on the central path, and price them."""
    s, p = it.s, it.s.p
    remember(it.filter, it.theta, it.phi)
    it.normal_variables, it.normal_bounds = it.variables, it.bounds
    # The two phases can undo each other's work for ever, unless each turn must beat the last.
    repeated = it.restorations >= _FREE_TURNS
    it.normal_mu = it.mu
    it.normal_theta = min(it.theta, 0.9 * it.normal_theta) if repeated else it.theta
    it.restoring, it.restorations = 1, it.restorations + 1
    mu = it.mu = max(it.mu, largest(it.c, p.m))
    for j in range(p.n):
        it.anchor[j] = s.y[j]
    for b in range(it.bounds):
        it.z[b] = min(it.z[b], PENALTY)
    for i in range(p.m):
        size, half = abs(it.c[i]), mu / (2 * PENALTY)
        small = half + half * half / (math.sqrt(half * half + size * size / 4) + size / 2)
        sign = 1.0 if it.c[i] > 0 else -1.0
        add_extra(it, i, -sign, small + size, mu / (small + size))
        add_extra(it, i, sign, small, mu / small)
        s.lam[i] = 0.0
    s.sigma = it.shift = 0.0
    it.tiny_steps = it.has_factors = 0
    it.cost_to_beat = math.inf
    reset_filter(it.restoration_filter, 100.0)


@compiled
def true_violation(it: Iterate) -> float:
    """Return the 1-norm of the rows without excess and shortfall; `trial_c` holds the rows."""
    return violation(it, it.s.y, it.trial_c, it.normal_variables)


@compiled
def is_restored(it: Iterate) -> bool:
    """Tell whether the normal phase can go on from here."""
    theta = true_violation(it)
    phi = it.s.p.cost + it.normal_mu * barrier(it, 0.0, it.normal_bounds)
    return theta <= 0.9 * it.normal_theta and passes(it.filter, theta, phi)


@scalar_loops
def leave_restoration(it: Iterate) -> None:
    """Drop excess and shortfall, and the multipliers that belonged to their objective."""
    it.variables, it.bounds, it.mu = it.normal_variables, it.normal_bounds, it.normal_mu
    it.restoring = it.tiny_steps = 0
    it.s.sigma, it.shift = 1.0, 0.0
    for b in range(it.bounds):
        it.z[b] = min(10 * it.mu / it.gap[b], PENALTY)
    for i in range(it.s.p.m):
        it.s.lam[i] = 0.0
