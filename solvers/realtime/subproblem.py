"""The quadratic subproblem of one iteration, which both of its solvers work on."""

from ...hypergraph.native import Floats, Ints, Struct
from ..clock import Clock
from ..kkt.factor import Factor

SOLVED, NOT_CONVEX, UNSETTLED, INCONSISTENT, LATE = range(5)

# Half the digits of a float: a smaller pivot on a row would lose more than it gains.
ROW_FLOOR = 1e-9
# Added to the Hessian, so that a direction without any cost has a pivot.
DAMPING = 1e-12


class Subproblem(Struct):
    """Minimise ``g'd + d'H d / 2`` for d within bounds, with ``c + J d = 0`` or ``<= 0``.

    All is scaled, and H and J are the triplets of the factor's program. A "node" is a variable
    or, from n on, a row. The equations are solved for the change of the rows' multipliers, so
    that their rounding errors vanish as the outer iteration converges.
    """

    f: Factor
    clock: Clock
    deadline: float
    tolerance: float
    suffices: float  # an error that the outer iteration would not notice

    low: Floats
    high: Floats
    # An entry per node.
    dual: Floats  # the present multipliers
    residual: Floats  # g + J' dual, and then c
    slack_of: Ints  # for a row, the variable with no curvature that only it reads, or -1
    side: Ints  # the working set: -1 at a lower bound, 1 at an upper one or for a row that binds

    step: Floats  # d, and then the rows' values c + J d
    new_dual: Floats
    right: Floats
    solution: Floats
    factorisations: int
