from dataclasses import dataclass

from .solver import Outcome, Solver


@dataclass(frozen=True, kw_only=True)
class Ipopt(Solver):
    name = "ipopt"

    def _run(self, workspace, request):
        return Outcome("stalled", 0)
