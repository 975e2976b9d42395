"""The memory that compiled evaluation works on."""

from ..native import Flags, Floats, Ints, Struct

# Edges of one type are evaluated side by side, this many at a time. Each has a "lane".
LANES = 64

# Which second derivatives the Hessian has. Gauss-Newton keeps just J'J of the least-squares
# edges. The last choice also treats the constraints as linear.
FULL_CURVATURE, GAUSS_NEWTON, GAUSS_NEWTON_COST_ONLY = range(3)


class Stencil(Struct):
    """One batch of edges: its kernels, its non-zero derivatives, and its place in the problem."""

    kind: int
    inputs: int
    outputs: int
    stride: int  # lanes per row of the scratch arrays

    # An output is constant + linear terms + what the kernel gives. Address 0 means no kernel.
    kernel: int
    constant: Floats
    terms: int
    term_output: Ints
    term_input: Ints
    term_slope: Floats
    jacobian_kernel: int
    jacobian_columns: int

    # An axis is an input that is free in some edge. Its entries are its Jacobian column.
    axes: int
    axis_input: Ints
    is_axis: Flags
    axis_curved: Flags  # whether the kernel reads it
    entry_start: Ints
    entry_output: Ints
    entry_slope: Floats
    entry_leads: Flags  # the last linear term of its output, or any term if none is linear

    # A pair of axes is an entry of the Hessian.
    pairs: int
    pair_first: Ints
    pair_second: Ints
    pair_curved: Flags  # false where only a product of two slopes contributes

    # The graph's own arrays.
    slots: int
    active: Flags
    components: Ints
    first_row: Ints

    # The active edges. `sources` has a row per input, and `columns` a row per axis.
    count: int
    members: Ints
    sources: Ints
    columns: Ints
    row_start: int


class Scratch(Struct):
    """Room for one group of lanes. Each array has rows of `Stencil.stride` numbers."""

    first: int  # the first edge of the group
    lanes: int
    inputs: Floats
    base: Floats  # the kernel's outputs at the point itself
    values: Floats
    weights: Floats  # of each output in the Lagrangian
    probes: Floats  # the kernel's outputs at four displaced points
    given: Floats  # the user's Jacobian
    slopes: Floats  # a row per entry
    total: Floats

    # A row per axis.
    origin: Floats
    step: Floats  # 0 where the input is fixed
    central: Flags
    rise: Floats  # of the weighted sum, one step ahead
    far_rise: Floats  # the same, two steps ahead
    curvature: Floats

    # The search for a step, for one axis.
    probe_count: int
    trend: Ints
    side: Floats
    fallback: Floats


class Arrays(Struct):
    """A graph as flat vectors and sparse triplets, in the user's units.

    Constraints are ``c(x) = 0`` or ``c(x) <= 0``. Triplets at the same place add up. The Hessian
    is the lower triangle of that of ``cost_factor * cost + multipliers @ c``.
    """

    # The graph's own arrays, and the point in their layout.
    size: int
    lower: Floats
    upper: Floats
    scale: Floats
    fixed: Flags
    active: Flags
    point: Floats

    batches: int
    stencils: Ints
    stencil: Stencil  # gives `struct_at` its type
    scratch: Scratch
    paper_steps: int
    trust_jacobians: int

    # The layout.
    n: int
    m: int
    column: Ints  # of each component, or -1
    component: Ints  # of each column
    row_position: Ints  # of each row in a flat array of multipliers
    row_edge: Ints  # equal for the rows of one edge
    is_inequality: Flags
    jacobian_size: int
    jacobian_row: Ints
    jacobian_column: Ints
    is_leading: Flags  # marks the variables that a row is best solved for
    curvature: int  # change it through `layout.set_curvature`
    hessian_size: int  # one of the next two, as `curvature` has it
    cost_hessian_size: int  # the costs' triplets come first
    full_hessian_size: int
    hessian_row: Ints
    hessian_column: Ints
    hessian_edge: Ints  # equal for the triplets of one edge

    # What an evaluation reads.
    x: Floats
    multipliers: Floats
    cost_factor: float
    low_order: int  # settle for half the points; only if all variables are scaled
    hasty: int  # the former name of `low_order`

    # What it writes.
    cost: float
    constraints: Floats
    gradient: Floats
    jacobian: Floats
    hessian: Floats
    jacobian_filled: int
    hessian_filled: int
    all_scaled: int
    steps: Floats  # the first choice for each variable, as in `Scratch`
    is_central: Flags
    rounding: float  # the relative error to expect in a value
    noise: float  # the relative error to expect in a first derivative
    log_length: Floats  # per unscaled variable, summed over terms: the distance in which it bends
    length_count: Floats
    sharpest: Floats  # the shortest such distance, if values are taken to be of size 1 at least
    failed_batch: int
    failed_edge: int
