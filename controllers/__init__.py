"""Minimum-time problems, feedback laws and closed-loop runs."""

from .attraction import Attraction, region_of_attraction
from .command import Command
from .dual_mode import DualMode
from .ellipse import Ellipse
from .lqr import Lqr
from .regions import check_inclusion, controllable_set, worst_case_set
from .run import Run
from .sampled_set import SampledSet
from .simulation import simulate

__all__ = [
    "Attraction",
    "Command",
    "DualMode",
    "Ellipse",
    "Lqr",
    "Run",
    "SampledSet",
    "check_inclusion",
    "controllable_set",
    "region_of_attraction",
    "simulate",
    "worst_case_set",
]
