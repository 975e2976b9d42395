"""Minimum-time problems, feedback laws and closed-loop runs."""

from .adaptation import Adaptation, ConstantN, EstimateN, LinearSearch, Shrinking
from .attraction import Attraction, region_of_attraction
from .command import Command
from .dual_mode import DualMode
from .ellipse import Ellipse
from .grids import Grid
from .integrators import Integrator
from .l1 import L1MPC
from .lqr import Lqr
from .minimum_time import MinimumTime
from .mpc import TimeOptimalMPC
from .plan import Plan, PlanCheck
from .regions import check_inclusion, controllable_set, worst_case_set
from .run import Run
from .sampled_set import SampledSet
from .simulation import simulate
from .sweep import SweepResult, simulate_many, solve_many
from .terms import Parameter, stage
from .tracking import Tompc, TrackingMPC

__all__ = [
    "L1MPC",
    "Adaptation",
    "Attraction",
    "Command",
    "ConstantN",
    "DualMode",
    "Ellipse",
    "EstimateN",
    "Grid",
    "Integrator",
    "LinearSearch",
    "Lqr",
    "MinimumTime",
    "Parameter",
    "Plan",
    "PlanCheck",
    "Run",
    "SampledSet",
    "Shrinking",
    "SweepResult",
    "TimeOptimalMPC",
    "Tompc",
    "TrackingMPC",
    "check_inclusion",
    "controllable_set",
    "region_of_attraction",
    "simulate",
    "simulate_many",
    "solve_many",
    "stage",
    "worst_case_set",
]
