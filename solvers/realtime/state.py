"""What the compiled step keeps, during one step and from one step to the next."""

from ...hypergraph.native import Address, Floats, Ints, Struct
from ..scaled import Scaled
from .interior import Limits
from .layout import Binder
from .subproblem import Subproblem

RUNNING, CONVERGED, UNFINISHED, TIME, STALLED, INFEASIBLE, INVALID, UNBOUND = range(8)
STATUSES = (
    "running",
    "converged",
    "unfinished",
    "time_limit",
    "stalled",
    "infeasible",
    "invalid_number",
    "unbound",
)


class IndexMap(Struct):
    """Where each entry of the flat arrays comes from."""

    components: Ints
    rows: Ints


class Iterate(Struct):
    """The iteration. Its point is in the flat arrays of `s`, in the user's units."""

    s: Scaled
    q: Subproblem
    limits: Limits
    binder: Binder
    frame: Address  # of the final check
    no_map: IndexMap  # gives `struct_at` its type
    rows: int  # the length of the flat multipliers

    tolerance: float
    max_iterations: int
    fixed_iterations: int  # if not 0, stop after so many linearisations
    deadline: float  # a reading of the clock; the first subproblem is solved even after it
    reshaped: int  # set this after a change of windows or of what is fixed; a step clears it
    keeps_iterate: int  # whether a step that gives up ends "unfinished", if it has moved at all
    gauss_newton: int
    exact_steps: int  # for how many more steps to begin with the exact Hessian even so
    has_jacobians: int
    slice: float  # after how many seconds to return to Python, which then looks for Ctrl-C

    # The scale factors by position in the graph, where they outlast a change of layout; 0 if none.
    component_unit: Floats
    row_weight: Floats
    first_cost_weight: float
    needs_settling: int  # whether small residuals alone do not prove a point close to the optimum

    # The flat arrays as they were after the shift.
    start_values: Floats
    start_multipliers: Floats
    start_bound_multipliers: Floats

    # The last step, in the user's units: the variables, and then the rows' multipliers.
    origin: Floats
    change: Floats
    penalty: Floats  # of each row in the merit function
    merit: float  # at the origin
    share: float  # of the step that has been taken
    length: float  # the largest scaled change of a variable

    iterations: int
    linearisations: int
    goal: float  # the tolerance, tightened after a failed check
    failed_checks: int
    small_errors: int  # how many linearisations in a row have met the goal
    error: float
    last_error: float
    least_error: float
    idle_iterations: int  # since the error last fell to half
    is_exact: int  # whether the Hessian is the Lagrangian's
    drift: float  # how far the point is from where the factors were made; inf if they are no use
    reuses: int  # whether the present iteration means to keep those factors
