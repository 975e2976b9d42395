"""All that a controller's step reads, keeps and writes.

A place is an offset into the graph's flat arrays, and -1 means none. A leg stores its stages so
that the last never moves, so its places tell where an array ends.
"""

from ...hypergraph.native import Address, Addresses, Flags, Floats, Ints, Struct
from ...solvers.interior.state import Iterate as InteriorIterate
from ...solvers.realtime.state import Iterate
from ...solvers.scaled import Scaled
from ..planning.accuracy import Comparison
from ..planning.scales import Survey

STATUSES = (
    "optimal",
    "unfinished",
    "outside_bounds",
    "no_progress",
    "previous_plan",
    "longer_horizon",
    "softened",
    "new_search",
    "deadline",
    "no_plan",
    "bad_argument",
)
OPTIMAL, UNFINISHED, OUTSIDE_BOUNDS, NO_PROGRESS, PREVIOUS_PLAN, LONGER_HORIZON = range(6)
SOFTENED, NEW_SEARCH, DEADLINE, NO_PLAN, BAD_ARGUMENT = range(6, 11)

# The tasks. ADOPT solves from `Control.spare`, and revises the last step's command if that works.
# IMPROVE does so only for a plan that is clearly better. TRY_SHAPES binds `Memory.N` intervals.
STEP, ADOPT, IMPROVE, TRY_SHAPES = range(4)
# What a step returns. A usual one leaves Python nothing to do, and the last two change nothing.
USUAL, UNUSUAL, REFUSED, NEEDS_REST = range(4)
# What a step asks of Python, through `Control.host`.
SOLVE, ENLARGE, NEXT_N, GRID, SIGNALS = range(5)
# The bits of `Control.notes`.
OUTSIDE, BROKEN, CAPPED, STUCK, MISSED, FAR_OFF = 1, 2, 4, 8, 16, 32
WANTS_SEARCH, WANTS_ESCAPE, WANTS_REST, WANTS_COMPARISON, IS_FRESH = 64, 128, 256, 512, 1024
# Who has solved a plan.
BY_SQP, BY_INTERIOR, BY_HOST = range(3)
# The rules for N.
SHRINKING, CONSTANT, ESTIMATE, LINEAR_SEARCH, OWN_RULE = range(5)


class Model(Struct):
    """A plant's rates at `stride` points side by side."""

    kernel: Address
    states: int
    inputs: int
    timed: int  # 1 if the kernel's first row is the time
    is_discrete: int
    parameters: int
    params: int  # their place
    stride: int
    points: Floats
    rates: Floats


class Series(Struct):
    """An array with `N + surplus` rows in one of the three flat arrays; see `layout.Span`."""

    flat: int
    stop: int
    width: int
    surplus: int
    power: int
    share: float  # of each interval at which its rows are states; NaN if they are none
    scaled_like: int  # where its scales begin among those of the states and inputs, or -1
    factors: Floats  # on those scales, for each row


class Slack(Struct):
    """The violations of a limit that gives way only in a softened plan."""

    stop: int
    size: int
    prices: int  # where they end
    rows: int
    unit: float  # the size of its row


class Window(Struct):
    """The flags that switch an array of vertices or edges on, `width` to a member."""

    flags: Flags
    members: int
    width: int
    follows_N: int
    only_softened: int


class Condition(Struct):
    """A constraint, to be evaluated at the measured state."""

    kernel: Address
    inputs: int
    outputs: int
    is_equality: int
    is_terminal: int
    sources: Ints  # a place, or -1 less an index into `Control.present`
    strides: Ints  # by which that place moves from node to node
    points: Floats
    values: Floats
    is_broken: int


class Leg(Struct):
    """One phase in the graph."""

    number: int
    model: Model
    survey: Survey
    comparison: Comparison
    is_explicit: int  # whether `comparison` can judge its integrator
    capacity: int
    fresh_N: int
    N: int  # 0 once it is passed

    x: int
    u: int
    previous_u: int
    dt: int
    t: int
    count: int
    ratios: int
    soft_target: int  # the places of the parameters of `Softening`
    target_gain: int
    bound_gain: int
    dt_stride: int  # 0 if all intervals share one dt
    has_free_lengths: int
    has_own_grid: int
    has_fixed_time: int
    shares: Floats  # of the intervals of an own grid, for `shares_N` of them
    shares_N: int

    x_lower: Floats
    x_upper: Floats
    end_lower: Floats
    end_upper: Floats
    u_lower: Floats
    u_upper: Floats
    du_lower: Floats
    du_upper: Floats
    shortest: float
    longest: float
    point: Floats  # at which it ends, unless it is the last
    slack: Floats  # of the components of its end that a conserved quantity implies
    likely_dt: float  # the plant's own pace

    series_count: int
    series: Addresses
    slack_count: int
    slacks: Addresses
    window_count: int
    windows: Addresses
    condition_count: int
    conditions: Addresses
    can_arrive: int  # whether no terminal edge asks for more than to be there


class Plan(Struct):
    """A solve's result, which begins with N intervals of the phase `first`."""

    exists: int
    serial: int  # differs for each solve
    status: int
    is_soft: int  # whether it was solved with soft limits
    gives_way: int  # whether it then breaks one
    first: int
    N: int
    dt: float
    tf: float
    t_start: float
    age: float

    # The values, the multipliers of rows and of bounds, the end of each phase at which it has
    # aimed, and for each phase the scales of the states, the inputs and dt.
    data: Floats

    outcome: int  # one of `realtime.state.STATUSES`
    solver: int
    iterations: int
    cost: float
    violation: float
    infeasibility: float
    stationarity: float
    complementarity: float
    seconds: float
    derivative_seconds: float


class Reference(Struct):
    """A target or a preview, the inputs that go with it, and the places where edges read them."""

    has_preview: int
    preview: Floats  # a row for each state, with a column per node
    has_inputs: int
    inputs: Floats  # a row for each input, with a column per node

    rows: int  # of the next three arrays: one for each node, or 1
    goal: int
    counts: int
    input_goal: int
    is_written: int  # whether they hold the set point `known`
    landing: int  # the place of the steady input, which a 1 follows if that holds the target

    # The state and the input that come nearest to resting at `known`, under `known_params`.
    is_known: int  # 2 if the model or the bounds have changed since
    known: Floats
    known_params: Floats
    rest: Floats
    holds: int
    is_arbitrary: Flags  # the free states on which nothing depends
    idle: Flags  # the states in which an offset from it moves nothing

    # A fit of some entries of `point` to the `wanted` rates.
    point: Floats
    wanted: Floats
    unknowns: Ints
    steps: Floats
    slopes: Floats
    misses: Floats
    normal: Floats
    change: Floats


class Settings(Struct):
    """What the user has chosen, and what kind of problem it is."""

    iterations: int  # or 0
    ends_at_target: int  # whether the target is a constraint
    arrives: int  # whether the horizon shrinks toward it
    watches: int  # whether to report a loop that gets no closer
    searches: int  # whether a plan from the straight line may be far from the best
    has_free_time: int
    has_signals: int
    may_exchange: int  # whether Python would exchange an integrator that is far off
    depends_on_time: int
    can_soften: int
    uses_sqp: int
    has_own_solver: int
    has_python: int  # whether a caller answers `NEEDS_REST`, and raises an error for `REFUSED`
    margin: float
    rests: int
    tolerance: Floats
    angle_count: int
    angles: Ints
    quaternion_count: int
    quaternions: Ints

    rule: int
    dt_ref: float
    hysteresis: float
    N_min: int
    N_max: int
    finishes: int  # whether a plan is followed to its end once `N_min` ticks would be too many


class Memory(Struct):
    """What earlier steps have left, beside the plan. All zeros is the state before the first."""

    is_running: int
    has_input: int
    has_planned: int
    is_prepared: int  # whether the plan was made ahead of the first step
    t: float
    dt: float
    phase: int
    usual_dt: float  # the longest first interval of a fresh plan
    is_compromised: int  # whether the plan is a softened one that gets little done
    is_outdated: int  # whether bounds or edges have changed since it was made
    is_cut: int  # whether it has just the ticks of a clock that it needs
    is_out_of_reach: int  # whether a conserved quantity has proved to keep it from its target
    fallback: int  # the one that a deadline has cut short
    spent: int  # the iterations that it has had

    N: int
    credit: float  # the share of an interval that the rule has not yet been applied for
    borrowed: int  # intervals that a fallback has added
    wanted_N: int


class Watchdog(Struct):
    """The time that plans have promised since the move began. All zeros is a new move."""

    first: float
    longest: float
    least: float
    to_halve: float
    waited: float
    time_near: float
    setbacks: int


class Control(Struct):
    """The root. A caller fills in the arguments, runs the step and reads the command."""

    # The arguments. A preview and the inputs that go with it are in `reference`.
    x: Floats
    target: Floats  # NaN where it is free
    elapsed: float  # NaN for the last command's dt
    t: float  # NaN to count on
    phase: int  # -1 to follow the plan
    deadline: float  # a reading of the clock

    # The command.
    u: Floats
    dt: float
    N: int
    status: int
    notes: int
    has_plan: int  # whether it comes from `plan`

    states: int
    inputs: int
    settings: Settings
    reference: Reference

    # The graph, with the fixed values in `given`, and the point of a solve in `values`.
    leg_count: int
    legs: Addresses
    size: int
    rows: int
    given: Floats
    lower: Floats
    upper: Floats
    scale: Floats
    fixed: Flags
    values: Floats
    multipliers: Floats
    bound_multipliers: Floats
    start_copy: int
    parameter_count: int
    parameters: Ints  # the places of params and parameters

    s: Scaled
    sqp: Iterate
    interior: InteriorIterate
    run_sqp: Address
    run_interior: Address
    run_frame: Address
    run_survey: Address
    run_comparison: Address
    run_probe: Address  # of `PythonCheck`
    probe: Address
    most_iterations: int  # of the interior-point solver
    host: Address
    asked_phase: int  # for a user's own grid
    asked_dt: float  # for a user's own rule
    is_aborted: int  # whether Python has raised an exception

    memory: Memory
    watchdog: Watchdog
    last_input: Floats
    last_target: Floats
    sizes: Floats  # the largest scale that each state has had in a fresh plan
    checked_lower: Floats  # the box of states and inputs in which the integrator has been judged
    checked_upper: Floats
    plan: Plan  # the one that is followed
    found: Plan  # the best that this step has found
    spare: Plan
    error: float  # of the integrator along the plan

    # This step's own.
    held: float
    t_start: float
    is_bounded: int  # whether `iterations` holds
    is_hurried: int  # whether that or a deadline leaves no room for the slower solver
    had_plan: int
    had_input: int
    previous_input: Floats
    present: Floats  # the state, the resting input, a dt of 0 and the time
    expected: Floats
    points: Floats  # the end of each phase, on the turn at which to meet it
    first_lower: Floats  # of the input that will be applied
    first_upper: Floats
    started: float
    iterations: int
    derivative_seconds: float

    # This solve's own.
    serial: int
    outcome: int
    solver: int
    is_soft: int
    frees_implied: int
    margin: float  # the one in force
    shortest: float  # the least first interval in force
    scales: Floats
    fresh_scales: Floats
    positions: Floats

    # These give `struct_at` its types.
    a_leg: Leg
    a_series: Series
    a_slack: Slack
    a_window: Window
    a_condition: Condition
