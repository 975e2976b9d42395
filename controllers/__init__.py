"""Optimal control problems, feedback laws and closed-loop runs."""

from .command import Command
from .dual_mode.controller import DualMode
from .dual_mode.ellipse import Ellipse
from .dual_mode.lqr import Lqr
from .estimation.estimator import Estimator
from .estimation.feedback import OutputFeedback
from .export.exporting import Exported
from .files import load
from .fitting.experiment import Experiment
from .fitting.fit import fit
from .fitting.result import Fit
from .learning import torch_layer
from .migration import register_old_names as _register_old_names
from .mpc.adaptation import Adaptation, ConstantN, EstimateN, LinearSearch, Shrinking
from .mpc.l1 import L1MPC
from .mpc.receding import MPC
from .mpc.time_optimal import TimeOptimalMPC
from .mpc.tracking import Tompc, TrackingMPC
from .planning.guess import Guess
from .planning.optimal_control import MinimumTime, OptimalControl
from .planning.phases import Phases
from .problem.check import PlanCheck
from .problem.grids import Grid
from .problem.integrators import Integrator
from .problem.parameters import Parameter, Signal
from .problem.plan import Plan
from .problem.terms import stage
from .regions.attraction import Attraction, region_of_attraction
from .regions.controllable import check_inclusion, controllable_set, worst_case_set
from .regions.sampled_set import SampledSet
from .simulation.loop import simulate
from .simulation.run import Run
from .sweeps.sweep import SweepResult, simulate_many, solve_many

__all__ = [
    "L1MPC",
    "MPC",
    "Adaptation",
    "Attraction",
    "Command",
    "ConstantN",
    "DualMode",
    "Ellipse",
    "EstimateN",
    "Estimator",
    "Experiment",
    "Exported",
    "Fit",
    "OutputFeedback",
    "Grid",
    "Guess",
    "Integrator",
    "LinearSearch",
    "Lqr",
    "MinimumTime",
    "OptimalControl",
    "Parameter",
    "Phases",
    "Plan",
    "PlanCheck",
    "Run",
    "SampledSet",
    "Shrinking",
    "Signal",
    "SweepResult",
    "TimeOptimalMPC",
    "Tompc",
    "TrackingMPC",
    "check_inclusion",
    "controllable_set",
    "fit",
    "load",
    "region_of_attraction",
    "simulate",
    "simulate_many",
    "solve_many",
    "stage",
    "torch_layer",
    "worst_case_set",
]

_register_old_names()
