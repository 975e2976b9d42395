"""Open pickles of version 1, which release 0.1.0 wrote before the modules moved into folders.

A pickle names each class by its module. Importing this package makes the old names resolve.
"""

from __future__ import annotations

import importlib
import sys
import types

# Old module, new module, and the classes that a pickle can name.
_MOVED = (
    ("adaptation", "mpc.adaptation", "Shrinking ConstantN EstimateN LinearSearch Schedule"),
    ("attraction", "regions.attraction", "Attraction"),
    ("course", "mpc.course", "Course"),
    ("dual_mode", "dual_mode.controller", "DualMode"),
    ("ellipse", "dual_mode.ellipse", "Ellipse"),
    ("horizon", "problem.horizon", "Track Layout"),
    ("integrators", "problem.integrators", "RungeKutta Theta"),
    ("invariance", "dual_mode.invariance", "Zone ManyRates Designer _Probe"),
    ("l1", "mpc.l1", "L1MPC"),
    ("lqr", "dual_mode.lqr", "Law Lqr"),
    ("minimum_time", "planning.minimum_time", "MinimumTime"),
    ("model", "problem.model", "Model"),
    ("mpc", "mpc.time_optimal", "TimeOptimalMPC"),
    ("pilot", "mpc.pilot", "Pilot"),
    ("plan", "problem.plan", "Plan PlanCheck BrokenBound"),
    ("regions", "regions.controllable", "Inclusion"),
    ("riccati", "dual_mode.riccati", "LinearLoop"),
    ("run", "simulation.run", "Run"),
    ("sampled_set", "regions.sampled_set", "SampledSet"),
    ("scales", "planning.scales", "Scales"),
    ("steady", "mpc.steady", "SteadyInput"),
    ("sweep", "sweeps.sweep", "SweepResult"),
    ("switching", "dual_mode.switching", "Switch"),
    ("terms", "problem.terms", "stage Parameter Term"),
    ("tracking", "mpc.tracking", "_Quadratic TrackingMPC Tompc"),
    ("zones", "dual_mode.zones", "Zones"),
)


def register_old_names() -> None:
    """Put each class under the name that it had."""
    for old, new, names in _MOVED:
        source = importlib.import_module(f"{__package__}.{new}")
        name = f"{__package__}.{old}"
        module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).update({item: getattr(source, item) for item in names.split()})
