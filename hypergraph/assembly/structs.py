"""The memory that compiled evaluation works on."""

from ..derivatives.machine import Schedule
from ..native import Address, Addresses, Flags, Floats, Ints, Struct

# Edges of one type are evaluated side by side, this many at a time. Each has a "lane".
LANES = 64
# In place of a range of lanes, if those with a free variable are not adjacent.
RAGGED = -1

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
    kernel: Address
    constant: Floats
    terms: int
    term_output: Ints
    term_input: Ints
    term_slope: Floats
    jacobian_kernel: Address
    jacobian_columns: int
    loss: int  # of a least-squares edge, as an index into `edge_types.LOSSES`
    f_scale: float

    # The addresses of code for exact derivatives up to first and second order, and for those
    # that automatic scaling needs; or 0.
    exact_slopes: Address
    exact_curvatures: Address
    exact_lengths: Address
    schedule: Schedule  # gives `struct_at` its type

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
    # For each group of lanes and each axis, the range of lanes in which that axis is free.
    free_from: Ints
    free_to: Ints
    reads_twice: int  # whether both axes of a pair are one variable in some edge


class Scratch(Struct):
    """Room for one group of lanes. Each array has rows of `Stencil.stride` numbers."""

    first: int  # the first edge of the group
    lanes: int
    inputs: Floats  # exact derivatives find the weights and the axes' flags in further rows
    base: Floats  # the kernel's outputs at the point itself
    values: Floats
    weights: Floats  # of each output in the Lagrangian
    pull: Floats  # the cost's slope by each output
    gain: Floats  # the factor of each output's row in J'J
    probes: Floats  # the kernel's outputs at four displaced points
    given: Floats  # the user's Jacobian
    slopes: Floats  # a row per entry; exact curvatures follow, a row per curved pair
    total: Floats
    registers: Floats
    notes_lengths: int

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
    stencils: Addresses
    stencil: Stencil  # gives `struct_at` its type
    scratch: Scratch
    paper_steps: int
    differenced: int  # whether no exact derivatives were asked for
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
    notes_lengths: int  # whether to write the three arrays for automatic scaling, which is slow

    # What it writes.
    cost: float
    constraints: Floats
    gradient: Floats
    jacobian: Floats
    hessian: Floats
    jacobian_filled: int
    hessian_filled: int
    all_scaled: int
    steps_chosen: int
    steps: Floats  # the first choice for each variable, as in `Scratch`
    is_central: Flags
    rounding: float  # the relative error to expect in a value
    noise: float  # the relative error to expect in a first derivative
    log_length: Floats  # per unscaled variable, summed over terms: the distance in which it bends
    length_count: Floats
    sharpest: Floats  # the shortest such distance, if values are taken to be of size 1 at least
    failed_batch: int
    failed_edge: int
